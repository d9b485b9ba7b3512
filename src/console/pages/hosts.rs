//! The list of worker hosts, and of the tokens that enrol them.

use maud::{Markup, html};
use serde::Deserialize;

use super::nodes::{self, PAGE_ROWS};
use crate::base::clock::Timestamp;
use crate::console::layout::redirect;
use crate::console::parts::{Tone, address, badge, form, heading, number, pager, relative, text};
use crate::console::paths::HOSTS;
use crate::console::request::AdminRequest;
use crate::doors::enrolled::{Fleet, HostStatus, HostSummary, TokenFacts};
use crate::https::Answer;

const TOKENS_SHOWN: usize = 20;

#[derive(Default, Deserialize)]
#[serde(default)]
struct Choice {
    q: String,
    /// From 0.
    page: usize,
    /// The page of attested nodes.
    nodes: usize,
}

impl AdminRequest {
    pub fn fleet(&self) -> Fleet<'_> {
        Fleet { store: self.https.store(), operator: &self.admin.operator }
    }
}

pub fn status(standing: HostStatus) -> Markup {
    match standing {
        HostStatus::Active => badge(Tone::Good, "Active"),
        HostStatus::Waiting => badge(Tone::Warning, "Waiting"),
        HostStatus::Expired => badge(Tone::Warning, "Expired"),
        HostStatus::Approved => badge(Tone::Plain, "Approved"),
        HostStatus::Simple => badge(Tone::Plain, "Simple"),
        HostStatus::Revoked => badge(Tone::Bad, "Revoked"),
    }
}

pub async fn show(request: AdminRequest) -> Answer {
    let choice: Choice = request.https.query()?;
    let (mut hosts, tokens) = (request.fleet().hosts().await?, request.fleet().tokens().await?);
    let (total, wanted) = (hosts.len(), choice.q.trim().to_lowercase());
    let waiting = hosts.iter().filter(|host| host.status == HostStatus::Waiting).count();
    hosts.retain(|HostSummary { id, tag, status, about, source, .. }| {
        let (tag, status) = (tag.as_deref().unwrap_or_default(), <&str>::from(*status));
        format!("{tag}/{id} {} {status} {source}", about.deviceid).to_lowercase().contains(&wanted)
    });
    hosts.sort_by_key(|host| host.status != HostStatus::Waiting);
    let nodes = nodes::section(&request, &choice.q, choice.nodes).await?;
    let content = html! {
        (heading("Hosts", html! { "Enrolled by token: " (number(total)) ", with " (number(waiting)) " waiting for approval" }))
        div.controls {
            form.search action=(HOSTS) role="search" {
                input type="search" name="q" value=(choice.q) aria-label="Search" accesskey="s"
                    placeholder="Name, tag, id, address or status";
                button.primary { "Search" }
            }
        }
        @if let Some(nodes) = nodes { (nodes) }
        section.card.flush {
            @if !hosts.is_empty() {
                (table(&choice, &hosts))
            } @else if total == 0 {
                div.empty {
                    h2 { "No token has enrolled a host yet" }
                    p.muted { "Make one with " code { "procura admin token create" } "." }
                }
            } @else {
                div.empty { h2 { "Nothing matches" } a.button href=(HOSTS) { "Show all" } }
            }
        }
        @if !tokens.is_empty() { (token_table(&request, &tokens)) }
    };
    request.page("Hosts", content)
}

pub async fn revoke_token(request: AdminRequest) -> Answer {
    request.fleet().revoke_token(request.field("token")).await?;
    Ok(redirect(HOSTS))
}

fn table(choice: &Choice, hosts: &[HostSummary]) -> Markup {
    let page = choice.page.min(hosts.len().saturating_sub(1) / PAGE_ROWS);
    let (before, last) = (page * PAGE_ROWS, hosts.len().min((page + 1) * PAGE_ROWS));
    let to = |page: usize| address(HOSTS, &[("q", &choice.q), ("page", &page.to_string())]);
    let steps = [
        ("Previous", page.checked_sub(1).map(to)),
        ("Next", (last < hosts.len()).then(|| to(page + 1))),
    ];
    html! {
        table {
            thead { tr { @for label in ["Host", "Address", "Last seen", "Status"] { th scope="col" { (label) } } } }
            tbody {
                @for host in hosts.iter().take(last).skip(before) {
                    tr {
                        td.name {
                            a href={ (HOSTS) "/" (host.id) } { (name(host)) }
                            p.muted { code { (host.id) } }
                        }
                        td data-label="Address" { (host.source) }
                        td data-label="Last seen" { (host.last_seen.map_or(html! { "Never" }, relative)) }
                        td.status { (status(host.status)) }
                    }
                }
            }
        }
        (pager(html! { (number(before + 1)) "–" (number(last)) " of " (number(hosts.len())) }, steps))
    }
}

pub fn name(host: &HostSummary) -> Markup {
    let name = Some(host.about.deviceid.as_str()).filter(|name| !name.trim().is_empty());
    html! {
        (text(name.unwrap_or("Unnamed")))
        @if let Some(tag) = &host.tag { " " span.tag { (tag) } }
    }
}

fn token_table(request: &AdminRequest, tokens: &[TokenFacts]) -> Markup {
    let revoke = |token: &TokenFacts| {
        let fields = html! {
            input type="hidden" name="token" value=(token.id);
            button.danger { "Revoke it and its hosts" }
        };
        html! { details { summary { "Revoke…" } (form(&request.admin, HOSTS, fields)) } }
    };
    html! {
        section.card.flush {
            header {
                h2 { "Tokens" }
                @if tokens.len() > TOKENS_SHOWN {
                    p.muted { "The newest. " code { "procura admin token list" } " has all." }
                }
            }
            table {
                thead { tr { @for label in ["Token", "Uses", "Expires", "Action", "Status"] { th scope="col" { (label) } } } }
                tbody {
                    @for token in tokens.iter().rev().take(TOKENS_SHOWN) {
                        tr {
                            td.name { code { (token.id) } " " span.tag { (token.terms.tag) } }
                            td data-label="Uses" { (number(token.uses as usize)) " of " (number(token.terms.max_uses as usize)) }
                            td data-label="Expires" { (token.terms.expires.map_or(html! { "Never" }, relative)) }
                            td { @if !token.revoked { (revoke(token)) } }
                            td.status {
                                @match token.ended(Timestamp::now()) {
                                    None => (badge(Tone::Good, "open")),
                                    Some(why) => (badge(if token.revoked { Tone::Bad } else { Tone::Plain }, why)),
                                }
                            }
                        }
                    }
                }
            }
        }
    }
}
