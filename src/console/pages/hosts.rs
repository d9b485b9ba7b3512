//! The list of worker hosts, and of the tokens that enrol them.

use maud::{Markup, html};
use serde::Deserialize;

use super::nodes::{self, PAGE_ROWS};
use super::tokens;
use crate::console::parts::{Tone, address, badge, heading, number, pager, relative, text};
use crate::console::paths::HOSTS;
use crate::console::request::AdminRequest;
use crate::doors::attested::{Enrolments, NodeState};
use crate::doors::enrolled::{HostStatus, HostSummary};
use crate::https::{Answer, Problem};

#[derive(Default, Deserialize)]
#[serde(default)]
struct Choice {
    q: String,
    /// From 0.
    page: usize,
    /// The page of attested nodes.
    nodes: usize,
}

pub fn status(host: &HostSummary) -> Markup {
    match host.status {
        HostStatus::Active if host.silent => badge(Tone::Warning, "Silent"),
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
    hosts.retain(|HostSummary { id, tag, status, about, source, silent, .. }| {
        let (tag, status) = (
            tag.as_deref().unwrap_or_default(),
            if *silent { "silent" } else { <&str>::from(*status) },
        );
        format!("{tag}/{id} {} {status} {source}", about.deviceid).to_lowercase().contains(&wanted)
    });
    hosts.sort_by_key(urgency);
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
                    p.muted { "Make one below." }
                }
            } @else {
                div.empty { h2 { "Nothing matches" } a.button href=(HOSTS) { "Show all" } }
            }
        }
        @if !tokens.is_empty() { (tokens::table(&request, &tokens)) }
        (tokens::new_form(&request))
    };
    request.page("Hosts", content)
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
        (rows(hosts.iter().take(last).skip(before)))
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

fn rows<'a>(hosts: impl Iterator<Item = &'a HostSummary>) -> Markup {
    html! {
        table {
            thead { tr { @for label in ["Host", "Address", "Last seen", "Status"] { th scope="col" { (label) } } } }
            tbody {
                @for host in hosts {
                    tr {
                        td.name {
                            a href={ (HOSTS) "/" (host.id) } { (name(host)) }
                            p.muted { code { (host.id) } }
                        }
                        td data-label="Address" { (host.source) }
                        td data-label="Last seen" { (host.last_seen.map_or(html! { "Never" }, relative)) }
                        td.status { (status(host)) }
                    }
                }
            }
        }
    }
}

/// Those that await approval come first, and then the silent ones.
fn urgency(host: &HostSummary) -> (bool, bool) {
    (host.status != HostStatus::Waiting, !host.silent)
}

/// For the overview. A site with no hosts gets nothing.
pub async fn card(request: &AdminRequest) -> Result<Markup, Problem> {
    const SHOWN: usize = 5;
    let mut hosts = request.fleet().hosts().await?;
    hosts.sort_by_key(urgency);
    // With no config, no TPM's chain is verified again.
    let nodes = Enrolments {
        store: request.https.store(),
        operator: &request.admin.operator,
        config: None,
    }
    .list()
    .await?;
    let count = |status, silent| {
        hosts.iter().filter(|host| (host.status, host.silent) == (status, silent)).count()
    };
    let of_nodes =
        |states: &[NodeState]| nodes.iter().filter(|node| states.contains(&node.state)).count();
    let counts = [
        (Tone::Warning, count(HostStatus::Waiting, false), "awaiting approval"),
        (Tone::Warning, count(HostStatus::Active, true), "silent"),
        (Tone::Good, count(HostStatus::Active, false), "active"),
        (Tone::Warning, of_nodes(&[NodeState::Registered]), "TPMs to enrol"),
        (Tone::Bad, of_nodes(&[NodeState::Failed]), "failed attestation"),
        (Tone::Warning, of_nodes(&[NodeState::Stale, NodeState::Unproven]), "not attested"),
        (Tone::Good, of_nodes(&[NodeState::Good]), "attested"),
    ];
    Ok(html! {
        @if !hosts.is_empty() || !nodes.is_empty() {
            section.card.flush id="hosts" {
                header {
                    h2 { "Hosts" }
                    p.muted {
                        @for (tone, count, label) in counts.into_iter().filter(|(_, count, _)| *count > 0) {
                            span class={ "key " (tone.class()) } { (number(count)) " " (label) } " "
                        }
                        a.more href=(HOSTS) { "All hosts" }
                    }
                }
                @if !hosts.is_empty() { (rows(hosts.iter().take(SHOWN))) }
            }
        }
    })
}
