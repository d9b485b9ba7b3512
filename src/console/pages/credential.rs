//! One credential: its chain, policies and history, and locking, unlocking and removing it.
//!
//! It is read from the store for each request. Nothing here touches its key.

use actix_web::http::StatusCode;
use maud::{Markup, html};

use super::{audit, bans, explain};
use crate::admin::Action;
use crate::audit::{Outcome, Query};
use crate::base::clock::Timestamp;
use crate::console::index::summary::CredentialSummary;
use crate::console::layout::redirect;
use crate::console::parts::{form, relative, span, text};
use crate::console::paths;
use crate::console::request::{AdminRequest, MAX_MESSAGE};
use crate::https::{Answer, Problem};
use crate::pki::Chain;
use crate::pki::voms::AttributeCertificate;
use crate::policy::{Caller, List, Pattern, Policy};
use crate::store::{Handle, Record, Stored};

const HISTORY_ROWS: usize = 15;

async fn read(request: &AdminRequest) -> Result<(Handle, Stored), Problem> {
    let absent = || Problem::not_found("No such credential is stored. It may have been removed.");
    let (store, handle) =
        (request.https.store(), Handle::parse(request.https.segment("handle")).ok_or_else(absent)?);
    let stored =
        store.unopened(handle).await?.ok_or_else(absent)?.open(store).map_err(|damage| {
            let message = format!(
                "It cannot be shown: {damage}. Restore a backup, or run procura admin remove."
            );
            Problem::new(StatusCode::INTERNAL_SERVER_ERROR, "server_error", message)
        })?;
    Ok((handle, stored))
}

pub async fn act(request: AdminRequest) -> Answer {
    let action = match (request.field("action"), request.message()?) {
        ("lock", "") => Action::Lock(Action::USUAL_LOCK_MESSAGE.into()),
        ("lock", words) => Action::Lock(words.into()),
        ("unlock", _) => Action::Unlock,
        ("remove", _) => Action::Remove,
        _ => return Err(Problem::bad_request("The action must be lock, unlock or remove.")),
    };
    let (handle, Stored { record, revision }) = read(&request).await?;
    if request.field("revision") != hex::encode(revision.as_bytes()) {
        let message =
            "The credential has changed since that page was shown, and was left as it is now.";
        return Err(Problem::new(StatusCode::CONFLICT, "conflict", message));
    }
    request.tools().apply_to(&action, &record.id, &revision).await?;
    request.https.repository().close_keys();
    Ok(redirect(&match action {
        Action::Remove => format!("{}?removed=true", paths::CREDENTIALS),
        Action::Lock(_) | Action::Unlock => paths::credential(handle),
    }))
}

pub async fn show(request: AdminRequest) -> Answer {
    let (handle, stored) = read(&request).await?;
    let (record, site, now) = (&stored.record, &request.https.site, Timestamp::now());
    let (id, chain) = (&record.id, record.credential.chain());
    let about_it = Query {
        username: Some(id.username.clone()),
        name: Some(id.name.clone().unwrap_or_default()),
        ..Query::default()
    };
    // A trail that cannot be read must not stand in the way of a lock.
    let last = async |command: &str| {
        let granted = Query {
            command: Some(command.into()),
            outcome: Some(Outcome::Granted),
            ..about_it.clone()
        };
        audit::newest(&request, granted, None, 1).await
    };
    let (drawn, retrieved) = (last("GET").await, last("RETRIEVE").await);
    let uses = html! {
        dt { "Last drawn" } dd id="last-drawn" { (last_use(&drawn)) }
        @if retrieved.as_ref().is_ok_and(|lines| !lines.found.is_empty()) { dt { "Key last taken" } dd { (last_use(&retrieved)) } }
    };
    let explanation = explain::section(&request, id, Caller::supposing(chain.identity())).await?;
    let history = audit::newest(&request, about_it, None, HISTORY_ROWS).await;
    let content = html! {
        header.heading {
            a.back href=(paths::CREDENTIALS) { "Credentials" }
            h1 {
                (text(id.username.clone()))
                @if let Some(name) = &id.name { " " span.tag { (text(name.clone())) } }
                " " (CredentialSummary::of(&stored, Some(&*site.trust)).status(now))
            }
            @if let Some(words) = &record.terms.description { p.muted { (text(words.clone())) } }
        }
        (bans::notice(&request, record).await)
        @if let Some(message) = &record.lock {
            p.notice.bad role="status" { strong { "Locked. " } "Callers are told: " (text(message.clone())) }
        }
        @if let Err(fault) = site.trust.verify(chain, now) {
            p.notice.warning { strong { "It cannot be used: " } (text(fault.to_string())) }
        }
        div.pair.uneven { (facts(record, &site.trust, uses)) (actions(&request, handle, &stored)) }
        (policies(record, &site.config.policy))
        (explanation)
        (certificates(&site.trust.complete(chain).unwrap_or_else(|_| chain.clone())))
        section.card.flush {
            header {
                h2 { "History" }
                @if let Some(all) = audit::address_for(&id.username) { a href=(all) { "All for this username" } }
            }
            @match history {
                Ok(lines) => (audit::table(&lines, None)),
                Err(problem) => p.empty { (text(problem.message)) },
            }
        }
    };
    request.page(&id.username.to_string(), content)
}

fn last_use(lines: &Result<audit::Lines, Problem>) -> Markup {
    html! {
        @match lines.as_ref().map(|lines| lines.found.first()) {
            Ok(Some(line)) => {
                (relative(line.entry.time.into())) " by " code { (text(line.entry.principal.as_str())) }
                @if let Some(source) = line.entry.source { span.muted { " from " (source) } }
            },
            Ok(None) => span.muted { "Not in this server's recent trail" },
            Err(_) => span.muted { "The trail cannot be read" },
        }
    }
}

fn facts(record: &Record, trust: &crate::pki::TrustStore, uses: Markup) -> Markup {
    let chain = record.credential.chain();
    let time = |time: Timestamp| html! { (time.to_string()) " " span.muted { (relative(time)) } };
    html! {
        section.card {
            header { h2 { "Details" } }
            dl {
                dt { "Owner" } dd { code { (text(record.owner.clone())) } }
                dt { "Identity" } dd { code { (chain.identity().as_str()) } }
                dt { "Uploaded" } dd { (time(record.uploaded)) }
                (uses)
                dt { "Expires" } dd { (time(trust.end_of(chain))) }
                @for each in AttributeCertificate::all_for(chain).unwrap_or_default() {
                    dt { "VOMS, " (each.vo) }
                    dd {
                        @for fqan in &each.fqans { code { (fqan) } br; }
                        "Until " (time(each.not_after))
                    }
                }
                @if let Ok(Err(why)) = trust.verify(chain, Timestamp::now()).as_ref().map(|chain| chain.attributes()) {
                    dt { "Attributes" } dd { "Not verified: " (why) }
                }
                dt { "Longest proxy" }
                dd { (record.terms.lifetime.map_or("No limit of its own".into(), span)) }
                dt { "Passphrase" } dd { @if record.has_passphrase() { "Required" } @else { "None" } }
            }
        }
    }
}

fn actions(request: &AdminRequest, handle: Handle, stored: &Stored) -> Markup {
    let post = |action: &str, fields: Markup| {
        let fields = html! {
            input type="hidden" name="revision" value=(hex::encode(stored.revision.as_bytes()));
            input type="hidden" name="action" value=(action);
            (fields)
        };
        form(&request.admin, &paths::credential(handle), fields)
    };
    let unlock = html! {
        p.muted { "Nobody can draw a proxy from it until it is unlocked or replaced." }
        button.primary id="unlock" { "Unlock" }
    };
    let lock = html! {
        label for="message" { "Lock it, and tell callers" }
        div.inline {
            input id="message" name="message" maxlength=(MAX_MESSAGE) placeholder=(Action::USUAL_LOCK_MESSAGE);
            button.primary id="lock" { "Lock" }
        }
    };
    let remove = html! {
        p { "This cannot be undone. Proxies that were already issued stay valid." }
        button.danger id="remove" { "Remove it for good" }
    };
    html! {
        section.card.actions {
            header { h2 { "Actions" } }
            @if stored.record.lock.is_some() { (post("unlock", unlock)) } @else { (post("lock", lock)) }
            details { summary.button { "Remove…" } (post("remove", remove)) }
            (bans::owner_form(request, &stored.record))
        }
    }
}

fn policies(record: &Record, policy: &Policy) -> Markup {
    let own = &record.terms.patterns;
    let rows = [
        ("Retrievers", "draw a proxy with the passphrase", List::Retrievers, &own.retrievers),
        (
            "Trusted retrievers",
            "draw one as themselves",
            List::TrustedRetrievers,
            &own.trusted_retrievers,
        ),
        ("Renewers", "renew a proxy that they hold", List::Renewers, &own.renewers),
        ("Key retrievers", "take the key itself", List::KeyRetrievers, &own.key_retrievers),
    ];
    let patterns = |patterns: &[Pattern], if_none: &str| {
        html! {
            @for pattern in patterns { code.pattern { (text(pattern.source().clone())) } " " }
            @if patterns.is_empty() { span.muted { (if_none) } }
        }
    };
    html! {
        section.card.flush {
            header { h2 { "Policies" } p.muted { "A caller must match both columns" } }
            table.policies {
                thead { tr { @for label in ["Who", "Server", "This credential"] { th scope="col" { (label) } } } }
                tbody {
                    @for (who, may, list, own) in rows {
                        @let access = policy.access(list);
                        tr {
                            td.name { strong { (who) } p.muted { (may) } }
                            td data-label="Server" { (patterns(&access.server, "Nobody")) }
                            td data-label="This credential" {
                                @if let Some(own) = own {
                                    code.pattern { (text(own.clone())) }
                                } @else {
                                    @let is_trusted = list == List::TrustedRetrievers;
                                    (patterns(&access.default, if is_trusted { "Any certificate, but no service" } else { "No condition" }))
                                    span.muted { " by default" }
                                }
                            }
                        }
                    }
                }
            }
        }
    }
}

fn certificates(chain: &Chain) -> Markup {
    html! {
        section.card {
            header { h2 { "Chain" } p.muted { "From the stored certificate up to its CA" } }
            ol.chain {
                @for certificate in chain.iter() {
                    li {
                        p.problem { (certificate.describe_role()) }
                        p { code { (certificate.subject().as_str()) } }
                        p.muted { (certificate.not_before().to_string()) " to " (certificate.not_after().to_string()) }
                        details {
                            summary { "Issuer, serial and fingerprint" }
                            dl {
                                dt { "Issuer" } dd { code { (certificate.issuer().as_str()) } }
                                dt { "Serial" } dd { code { (certificate.serial()) } }
                                dt { "SHA-256" } dd { code { (certificate.fingerprint()) } }
                            }
                        }
                    }
                }
            }
        }
    }
}
