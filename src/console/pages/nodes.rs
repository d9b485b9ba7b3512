//! The Hosts page's list of attested nodes.

use maud::{Markup, html};

use crate::console::parts::{Tone, address, badge, number, pager, relative, text};
use crate::console::paths::HOSTS;
use crate::console::request::AdminRequest;
use crate::doors::attested::{Enrolments, NodeState, NodeSummary};
use crate::https::Problem;

/// Those that match `search`, the failed ones first. `None` if no node has registered.
pub async fn section(
    request: &AdminRequest,
    search: &str,
    page: usize,
) -> Result<Option<Markup>, Problem> {
    let config = Some(request.https.site.config.attestation.clone());
    let mut nodes =
        Enrolments { store: request.https.store(), operator: &request.admin.operator, config }
            .list()
            .await?;
    if nodes.is_empty() {
        return Ok(None);
    }
    let (total, good) =
        (nodes.len(), nodes.iter().filter(|node| node.state == NodeState::Good).count());
    let wanted = search.trim().to_lowercase();
    nodes.retain(|node| format!("TPM:{} {}", node.id, node.state).to_lowercase().contains(&wanted));
    nodes.sort_by_key(|node| node.state != NodeState::Failed);

    let page = page.min(nodes.len().saturating_sub(1) / PAGE_ROWS);
    let (before, last) = (page * PAGE_ROWS, nodes.len().min((page + 1) * PAGE_ROWS));
    let to = |page: usize| address(HOSTS, &[("q", search), ("nodes", &page.to_string())]);
    let steps = [
        ("Previous", page.checked_sub(1).map(to)),
        ("Next", (last < nodes.len()).then(|| to(page + 1))),
    ];
    Ok(Some(html! {
        section.card.flush {
            header {
                h2 { "Attested nodes" }
                p.muted { (number(good)) " of " (number(total)) " can draw proxies" }
            }
            @if nodes.is_empty() {
                div.empty { p.muted { "No node matches." } }
            } @else {
                table {
                    thead { tr { @for label in ["Node", "TPM", "Last quote", "Verdict"] { th scope="col" { (label) } } } }
                    tbody { @for node in nodes.iter().take(last).skip(before) { (row(node)) } }
                }
                (pager(html! { (number(before + 1)) "–" (number(last)) " of " (number(nodes.len())) }, steps))
            }
        }
    }))
}

fn row(node: &NodeSummary) -> Markup {
    let verdict = match node.state {
        NodeState::Good => badge(Tone::Good, "Good"),
        NodeState::Failed => badge(Tone::Bad, "Failed"),
        NodeState::Stale => badge(Tone::Warning, "Stale"),
        NodeState::Unproven => badge(Tone::Warning, "Unproven"),
        NodeState::Registered => badge(Tone::Plain, "Registered"),
        NodeState::Undecided => badge(Tone::Plain, "Undecided"),
        NodeState::Untrusted => badge(Tone::Bad, "Untrusted"),
    };
    html! {
        tr {
            td.name {
                code { (node.id) }
                @if let Some(cause) = &node.cause { p.muted { (text(cause.as_str())) } }
                @if let Some(advice) = node.advice { p.muted { (advice) } }
            }
            td data-label="TPM" title=(node.trust_details.join(" ")) {
                @if node.trusted { "Trusted and bound" } @else { "Not trusted, or not bound" }
            }
            td data-label="Last quote" { (node.last_quote.map_or(html! { "Never" }, relative)) }
            td.status { (verdict) }
        }
    }
}

pub const PAGE_ROWS: usize = 50;
