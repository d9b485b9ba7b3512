//! The list of credentials: searched, filtered, sorted and paged.

use std::cmp::Ordering;

use maud::{Markup, html};
use serde::Deserialize;

use crate::admin::check::Fault;
use crate::base::clock::Timestamp;
use crate::console::index::entries::Index;
use crate::console::index::search::{Search, View};
use crate::console::index::summary::CredentialSummary;
use crate::console::parts::{address, heading, number, pager, relative, text};
use crate::console::paths::{self, CREDENTIALS, SELECTION};
use crate::console::request::AdminRequest;
use crate::https::{Answer, Problem};
use crate::store::Handle;

const PAGE_ROWS: usize = 50;

type Comparator = fn(&CredentialSummary, &CredentialSummary) -> Ordering;

/// The columns that sort: each one's name in an address, its direction, and how.
const ORDERS: [(&str, &str, Comparator); 3] = [
    ("", "ascending", |_, _| Ordering::Equal),
    ("expires", "ascending", |a, b| a.ends.cmp(&b.ends)),
    ("uploaded", "descending", |a, b| b.uploaded.cmp(&a.uploaded)),
];

#[derive(Clone, Default, Deserialize)]
#[serde(default)]
struct Choice {
    q: String,
    show: String,
    sort: String,
    page: usize,
    removed: bool,
}

impl Choice {
    fn address(&self, show: &str, sort: &str, page: usize) -> String {
        let page = if page > 1 { page.to_string() } else { String::new() };
        address(CREDENTIALS, &[("q", &self.q), ("show", show), ("sort", sort), ("page", &page)])
    }
}

struct Found {
    rows: Vec<(Handle, CredentialSummary)>,
    total: usize,
    /// From 1.
    page: usize,
    age: Markup,
}

fn find(index: &Index, search: &Search, order: Comparator, page: usize) -> Found {
    let mut all = search.matches(index);
    let (total, page) = (all.len(), page.min(all.len().div_ceil(PAGE_ROWS)).max(1));
    let compare = |a: &(&Handle, &CredentialSummary), b: &(&Handle, &CredentialSummary)| {
        order(a.1, b.1).then_with(|| (&a.1.text, a.0).cmp(&(&b.1.text, b.0)))
    };
    // Only the page itself need be in order.
    let mut rows = all.as_mut_slice();
    if page > 1 {
        rows = rows.select_nth_unstable_by((page - 1) * PAGE_ROWS - 1, compare).2;
    }
    if rows.len() > PAGE_ROWS {
        rows = rows.select_nth_unstable_by(PAGE_ROWS, compare).0;
    }
    rows.sort_unstable_by(compare);
    let rows = rows.iter().map(|&(handle, summary)| (*handle, summary.clone())).collect();
    Found { rows, total, page, age: index.age() }
}

pub async fn show(request: AdminRequest) -> Answer {
    let choice: Choice = request.https.query()?;
    let search = Search::new(&choice.show, &choice.q)?;
    let view = search.view;
    let order = ORDERS.into_iter().find(|(name, ..)| *name == choice.sort);
    let (_, direction, order) =
        order.ok_or_else(|| Problem::bad_request("There is no such order."))?;
    let (username, page) =
        ((!choice.q.trim().is_empty()).then(|| choice.q.trim().into()), choice.page);
    let question = move |index: &Index| find(index, &search, order, page);
    let found = request.console.shared_index.ask(username, question).await?;

    let content = html! {
        (heading("Credentials", found.age.clone()))
        @if choice.removed { p.notice.good role="status" { "The credential was removed." } }
        (controls(&choice, view))
        section.card.flush {
            @if !found.rows.is_empty() {
                (table(&choice, direction, &found))
            } @else if view == View::All && choice.q.is_empty() {
                div.empty {
                    h2 { "No credentials yet" }
                    p.muted { "Users store them with " code { "myproxy-init" } " or " code { "procura init" } "." }
                }
            } @else {
                div.empty { h2 { "Nothing matches" } a.button href=(CREDENTIALS) { "Show all" } }
            }
        }
    };
    request.page("Credentials", content)
}

fn controls(choice: &Choice, view: View) -> Markup {
    let other = Some(view).filter(|view| !View::TABS.contains(view));
    html! {
        div.controls {
            form.search action=(CREDENTIALS) role="search" {
                input type="search" name="q" value=(choice.q) aria-label="Search" accesskey="s"
                    placeholder="Username, name, owner or description";
                @for (name, value) in [("show", &choice.show), ("sort", &choice.sort)] {
                    @if !value.is_empty() { input type="hidden" name=(name) value=(value); }
                }
                button.primary { "Search" }
            }
            nav.tabs aria-label="Filters" {
                @for tab in View::TABS.into_iter().chain(other) {
                    @let (name, label) = tab.names();
                    a href=(choice.address(name, &choice.sort, 1))
                        aria-current=[(tab == view).then_some("true")] { (label) }
                }
            }
            a.button id="selection" href=(address(SELECTION, &[("q", &choice.q), ("show", &choice.show)])) { "Lock, ban or purge these…" }
        }
    }
}

fn table(choice: &Choice, direction: &str, found: &Found) -> Markup {
    let column = |label: &str, sort: &str| {
        html! {
            th scope="col" aria-sort=[(sort == choice.sort).then_some(direction)] {
                a href=(choice.address(&choice.show, sort, 1)) { (label) }
            }
        }
    };
    let (now, before) = (Timestamp::now(), (found.page - 1) * PAGE_ROWS);
    let last = before + found.rows.len();
    let to = |page| choice.address(&choice.show, &choice.sort, page);
    let steps = [
        ("Previous", (before > 0).then(|| to(found.page - 1))),
        ("Next", (last < found.total).then(|| to(found.page + 1))),
    ];
    html! {
        table.credentials {
            thead { tr {
                (column("Credential", ""))
                th scope="col" { "Owner" }
                (column("Uploaded", "uploaded"))
                (column("Expires", "expires"))
                th scope="col" { "Status" }
            } }
            tbody { @for (handle, summary) in &found.rows { (row(*handle, summary, now)) } }
        }
        (pager(html! { (number(before + 1)) "–" (number(last)) " of " (number(found.total)) }, steps))
    }
}

fn row(handle: Handle, summary: &CredentialSummary, now: Timestamp) -> Markup {
    let [username, name, owner, description] = summary.fields();
    let is_readable = !summary.has(Fault::Damaged, now);
    html! {
        tr {
            td.name {
                a href=(paths::credential(handle)) {
                    (text(username))
                    @if !name.is_empty() { " " span.tag { (text(name)) } }
                }
                @if !description.is_empty() { p.muted { (text(description)) } }
            }
            td.owner { (text(owner)) }
            td data-label="Uploaded" { @if is_readable { (relative(summary.uploaded)) } }
            td data-label="Expiry" { @if is_readable { (relative(summary.ends)) } }
            td.status { (summary.status(now)) }
        }
    }
}
