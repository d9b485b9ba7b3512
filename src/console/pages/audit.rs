//! This server's audit trail, newest first.

use std::ops::ControlFlow;
use std::sync::Arc;

use actix_web::http::StatusCode;
use maud::{Markup, html};
use serde::Deserialize;
use tokio::task::spawn_blocking;

use crate::audit::{self, Line, Moment, Outcome, Query, SearchOrder};
use crate::base::text::Text;
use crate::console::parts::{Tone, address, badge, heading, pager, text};
use crate::console::paths;
use crate::console::request::AdminRequest;
use crate::https::{Answer, Problem};
use crate::repository::Refusal;
use crate::store::Store;

const PATH: &str = "/console/audit";
const PAGE_ROWS: usize = 50;
/// Some 300,000 lines.
const FILES_SEARCHED: usize = 8;
const OUTCOMES: [Outcome; 3] = [Outcome::Granted, Outcome::Refused, Outcome::Failed];

#[derive(Default, Deserialize)]
#[serde(default)]
struct Choice {
    username: String,
    principal: String,
    command: String,
    outcome: String,
    source: String,
    serial: String,
    since: String,
    until: String,
    before: Option<u64>,
}

impl Choice {
    fn query(&self) -> Result<Query, Problem> {
        let given = |field: &str| Some(field.to_owned()).filter(|field| !field.is_empty());
        let outcome = OUTCOMES.into_iter().find(|outcome| outcome.name() == self.outcome);
        if outcome.is_none() && !self.outcome.is_empty() {
            return Err(Problem::bad_request("The outcome must be granted, refused or failed."));
        }
        let source = given(self.source.trim()).map(|address| address.parse());
        Ok(Query {
            username: given(&self.username).map(Text::from),
            principal: given(self.principal.trim()),
            command: given(self.command.trim()),
            outcome,
            source: source
                .transpose()
                .map_err(|_| Problem::bad_request("The source must be one IP address."))?,
            serial: given(self.serial.trim()),
            since: moment(&self.since)?,
            until: moment(&self.until)?,
            ..Query::default()
        })
    }

    fn address(&self, before: Option<u64>) -> String {
        let before = before.map(|seq| seq.to_string()).unwrap_or_default();
        let fields = [
            ("username", &*self.username),
            ("principal", &self.principal),
            ("command", &self.command),
            ("outcome", &self.outcome),
            ("source", &self.source),
            ("serial", &self.serial),
            ("since", &self.since),
            ("until", &self.until),
            ("before", &before),
        ];
        address(PATH, &fields)
    }
}

/// As the trail shows it, with no zone, and perhaps cut short.
fn moment(field: &str) -> Result<Option<Moment>, Problem> {
    let text = field.trim().replace(' ', "T");
    match ["", "Z", ":00Z"].iter().find_map(|end| format!("{text}{end}").parse().ok()) {
        None if !text.is_empty() => {
            Err(Problem::bad_request("A time must be like 2026-01-31 or 2026-01-31 12:00."))
        }
        moment => Ok(moment),
    }
}

/// `None` for a username that a form cannot hold.
pub fn address_for(username: &Text) -> Option<String> {
    Some(address(PATH, &[("username", str::from_utf8(username.as_bytes()).ok()?)]))
}

pub struct Lines {
    pub found: Vec<Line>,
    has_older: bool,
    unreadable: usize,
}

/// Up to `limit` of those that are numbered below `before`.
pub async fn newest(
    request: &AdminRequest,
    query: Query,
    before: Option<u64>,
    limit: usize,
) -> Result<Lines, Problem> {
    let turn = Arc::clone(&request.console.trail_search).acquire_owned().await;
    let audit = request.https.repository().audit().clone();
    let search = move || {
        let (_turn, mut found) = (turn, Vec::new());
        let keep = |line: Line| {
            found.extend(Some(line).filter(|line| before.is_none_or(|before| line.seq < before)));
            if found.len() > limit { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        };
        // A serial number is cheap to look for, and has no date to go by.
        let files = if query.serial.is_some() { usize::MAX } else { FILES_SEARCHED };
        let searched =
            audit::search(audit.directory(), &query, SearchOrder::NewestFirst(files), keep);
        let has_older = found.len() > limit;
        found.truncate(limit);
        searched.map(|unreadable| Lines { found, has_older, unreadable })
    };
    spawn_blocking(search).await.map_err(Refusal::internal)?.map_err(|error| {
        let message = format!("The audit trail cannot be read: {error}");
        Problem::new(StatusCode::INTERNAL_SERVER_ERROR, "server_error", message)
    })
}

pub async fn show(request: AdminRequest) -> Answer {
    let choice: Choice = request.https.query()?;
    let lines = newest(&request, choice.query()?, choice.before, PAGE_ROWS).await?;
    let older =
        lines.found.last().filter(|_| lines.has_older).map(|last| choice.address(Some(last.seq)));
    let steps = [("Newest", choice.before.map(|_| choice.address(None))), ("Older", older)];
    let reach = html! {
        "From the newest " (FILES_SEARCHED) " files before Until, or from all for a serial number. "
        code { "procura admin audit" } " always searches all."
    };
    let fields = [
        ("username", "Username", "", &choice.username),
        ("principal", "Caller", "", &choice.principal),
        ("source", "Source address", "", &choice.source),
        ("serial", "Serial number", "", &choice.serial),
        ("command", "Command", "", &choice.command),
        ("since", "Since", "2026-01-31 12:00", &choice.since),
        ("until", "Until", "2026-01-31 12:00", &choice.until),
    ];
    let content = html! {
        (heading("Audit trail", html! { "Every decision of this server, newest first. Times are in UTC." }))
        form.filters action=(PATH) role="search" {
            @for (name, label, example, value) in fields { label { (label) input placeholder=(example) name=(name) value=(value); } }
            label {
                "Outcome"
                select name="outcome" {
                    option value="" { "any" }
                    @for name in OUTCOMES.map(Outcome::name) { option selected[name == choice.outcome] { (name) } }
                }
            }
            button.primary { "Filter" }
        }
        section.card.flush { (table(&lines, Some(request.https.store()))) (pager(reach, steps)) }
    };
    request.page("Audit trail", content)
}

/// With `store`, each line names its credential and links to it.
pub fn table(lines: &Lines, store: Option<&Store>) -> Markup {
    html! {
        @if lines.unreadable > 0 {
            p.notice.bad {
                (lines.unreadable) " lines cannot be read. " code { "procura admin audit --verify" } " says which."
            }
        }
        @if lines.found.is_empty() {
            p.empty.muted { "Nothing of the kind has been recorded lately." }
        } @else {
            table.trail {
                thead { tr { @for label in ["Time", "Request", "Caller", "Outcome"] { th scope="col" { (label) } } } }
                tbody { @for line in &lines.found { (row(line, store)) } }
            }
        }
    }
}

fn row(Line { entry, .. }: &Line, store: Option<&Store>) -> Markup {
    let time = entry.time.to_string();
    let remarks = [
        entry.detail.clone(),
        entry.rule.as_ref().map(|rule| format!("under {rule}")),
        entry.serial.as_ref().map(|serial| format!("serial {serial}")),
    ];
    let remarks = remarks.into_iter().flatten().collect::<Vec<_>>().join(" · ");
    html! {
        tr {
            td.when { time datetime=(time) { (time.split('.').next().unwrap_or_default().replace('T', " ")) } }
            td.name {
                strong { (text(entry.command.as_str())) } " "
                @if let Some((store, id)) = store.zip(entry.credential.as_ref()) {
                    a href=[store.handle(id).map(paths::credential)] {
                        (text(id.username.clone()))
                        @if let Some(name) = &id.name { " " span.tag { (text(name.clone())) } }
                    }
                }
                p.muted { (text(remarks)) }
            }
            td.owner {
                (text(entry.principal.as_str()))
                @if let Some(source) = entry.source { p.muted { (source.to_string()) } }
            }
            td.status {
                @match entry.outcome {
                    Outcome::Granted => (badge(Tone::Good, "Granted")),
                    Outcome::Refused => (badge(Tone::Bad, "Refused")),
                    Outcome::Failed => (badge(Tone::Warning, "Failed")),
                }
            }
        }
    }
}
