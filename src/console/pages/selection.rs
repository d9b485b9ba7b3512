//! Locking, unlocking, banning or purging all the credentials that a search finds.

use std::collections::{BTreeMap, BTreeSet};

use actix_web::http::StatusCode;
use maud::{Markup, html};
use serde::Deserialize;
use sha2::{Digest, Sha256};

use crate::admin::{Action, AdminError, Validity};
use crate::base::clock::Timestamp;
use crate::console::index::entries::Index;
use crate::console::index::search::Search;
use crate::console::parts::{address, form, number, text};
use crate::console::paths::{CREDENTIALS, SELECTION};
use crate::console::request::{AdminRequest, MAX_MESSAGE};
use crate::https::{Answer, Problem};
use crate::policy::{BanKey, BanName};
use crate::store::{Handle, Stored};

/// Each change waits for the disk, and all must be done within a request's time.
const MAX_SELECTED: usize = 2000;
const OWNERS_SHOWN: usize = 50;

#[derive(Default, Deserialize)]
#[serde(default)]
struct Choice {
    q: String,
    show: String,
}

struct Selection {
    handles: Vec<Handle>,
    /// How many each owns.
    owners: BTreeMap<String, usize>,
    /// Of which they are and whose, so that an action reaches only what the admin was shown.
    digest: String,
}

impl Choice {
    fn address(&self, path: &str) -> String {
        address(path, &[("q", &self.q), ("show", &self.show)])
    }

    async fn select(&self, request: &AdminRequest) -> Result<Selection, Problem> {
        let search = Search::new(&self.show, &self.q)?;
        let select = move |index: &Index| {
            let found = search.matches(index);
            if !index.is_whole() {
                return Err(conflict("The store is still being read. Try again in a moment."));
            } else if found.len() > MAX_SELECTED {
                let limit = format!(
                    "A selection may have up to {MAX_SELECTED} credentials. Narrow the search, or use procura admin."
                );
                return Err(Problem::bad_request(limit));
            }
            let (mut owners, mut digest) = (BTreeMap::new(), Sha256::new());
            for (handle, summary) in &found {
                let [_, _, owner, _] = summary.fields();
                *owners.entry(owner.to_owned()).or_default() += 1;
                digest.update(format!("{handle} {owner}\n"));
            }
            let handles = found.iter().map(|(handle, _)| **handle).collect();
            Ok(Selection { handles, owners, digest: hex::encode(digest.finalize()) })
        };
        request.console.shared_index.ask(None, select).await?
    }
}

fn conflict(message: &str) -> Problem {
    Problem::new(StatusCode::CONFLICT, "conflict", message)
}

pub async fn show(request: AdminRequest) -> Answer {
    page(&request, html! {}).await
}

pub async fn act(request: AdminRequest) -> Answer {
    let selection = request.https.query::<Choice>()?.select(&request).await?;
    if request.field("selection") != selection.digest {
        return Err(conflict(
            "The search finds other credentials now, so nothing was changed. Go back, and reload.",
        ));
    }
    let (message, trust, now) = (request.message()?, &request.https.site.trust, Timestamp::now());
    let is_locked = |stored: &Stored| stored.record.lock.is_some();
    let is_dead = |Stored { record, .. }: &Stored| {
        Validity::DeadSince(now)
            .includes(trust.verify(record.credential.chain(), now).err().as_ref())
    };
    let lock =
        Action::Lock(if message.is_empty() { Action::USUAL_LOCK_MESSAGE } else { message }.into());
    let (label, count) = match request.field("action") {
        "lock" => {
            ("Credentials locked", apply(&request, &selection, lock, |each| !is_locked(each)).await)
        }
        "unlock" => {
            ("Credentials unlocked", apply(&request, &selection, Action::Unlock, is_locked).await)
        }
        "purge" => {
            ("Credentials removed", apply(&request, &selection, Action::Remove, is_dead).await)
        }
        "ban" => ("Owners banned", ban_owners(&request, &selection, message).await),
        _ => return Err(Problem::bad_request("The action must be lock, unlock, ban or purge.")),
    };
    request.https.repository().close_keys();
    let count = number(count?);
    page(&request, html! { p.notice.good role="status" { (label) ": " (count) "." } }).await
}

/// `None` if it is gone, or damaged.
async fn read(request: &AdminRequest, handle: Handle) -> Result<Option<Stored>, Problem> {
    let store = request.https.store();
    Ok(store.unopened(handle).await?.and_then(|row| row.open(store).ok()))
}

async fn apply(
    request: &AdminRequest,
    selection: &Selection,
    action: Action,
    is_due: impl Fn(&Stored) -> bool,
) -> Result<usize, Problem> {
    let (tools, mut count) = (request.tools(), 0);
    for handle in &selection.handles {
        let Some(stored) = read(request, *handle).await?.filter(&is_due) else { continue };
        match tools.apply_to(&action, &stored.record.id, &stored.revision).await {
            Ok(()) => count += 1,
            Err(AdminError::Overtaken(_)) => {}
            Err(error) => return Err(error.into()),
        }
    }
    Ok(count)
}

/// An admin who owns one of them is spared, or could not lift the ban.
async fn ban_owners(
    request: &AdminRequest,
    selection: &Selection,
    message: &str,
) -> Result<usize, Problem> {
    let own = BanKey::covering(request.admin.operator.signature.principal.as_bytes());
    let (tools, mut banned) = (request.tools(), BTreeSet::new());
    for handle in &selection.handles {
        if let Some(stored) = read(request, *handle).await?
            && let Ok(owner) = BanName::exact(&stored.record.owner)
            && !own.contains(owner.key())
            && banned.insert(owner.key().clone())
        {
            tools.ban(&owner, message.into()).await?;
        }
    }
    Ok(banned.len())
}

async fn page(request: &AdminRequest, notice: Markup) -> Answer {
    let choice: Choice = request.https.query()?;
    let Selection { handles, owners, digest } = choice.select(request).await?;
    let offer = |action: &str, label: &str, takes_message: bool, effect: &str| {
        let fields = html! {
            input type="hidden" name="selection" value=(digest);
            p { (effect) }
            @if takes_message { input name="message" maxlength=(MAX_MESSAGE) aria-label="Tell callers" placeholder="What callers are told"; }
            button.danger id=(action) name="action" value=(action) { (label) }
        };
        html! { details { summary.button { (label) "…" } (form(&request.admin, &choice.address(SELECTION), fields)) } }
    };
    let content = html! {
        header.heading {
            a.back href=(choice.address(CREDENTIALS)) { "Credentials" }
            h1 { "Selected credentials: " (number(handles.len())) }
            p.muted {
                "Filter: " (Search::new(&choice.show, "")?.view.names().1)
                @if !choice.q.trim().is_empty() { ". Search: " (text(choice.q.as_str())) }
            }
        }
        (notice)
        @if !handles.is_empty() {
            div.pair.uneven {
                section.card.flush {
                    header {
                        h2 { "Owners: " (number(owners.len())) }
                        @if owners.len() > OWNERS_SHOWN { p.muted { "The first " (OWNERS_SHOWN) } }
                    }
                    table { tbody {
                        @for (owner, count) in owners.iter().take(OWNERS_SHOWN) {
                            tr { td { code { (text(owner.as_str())) } } td.when { (number(*count)) } }
                        }
                    } }
                }
                section.card.actions {
                    header { h2 { "Actions" } }
                    (offer("lock", "Lock them", true, "Nobody can draw on one until it is unlocked or replaced. One that is locked keeps its message."))
                    (offer("unlock", "Unlock them", false, "This lifts every lock among them, whoever put it."))
                    (offer("ban", "Ban their owners", true, "Each owner but you will be refused everything, and none of their credentials will be released, selected or not."))
                    (offer("purge", "Purge them", false, "This removes those that have expired or been revoked, for good. The others stay."))
                }
            }
        }
    };
    request.page("Selection", content)
}
