//! One worker host: what is known of it, what it has reported, and what an admin can do to it.

use maud::{Markup, html};
use serde_json::Value;
use uuid::Uuid;

use super::hosts;
use crate::console::layout::redirect;
use crate::console::parts::{form, number, relative, text};
use crate::console::paths::HOSTS;
use crate::console::request::AdminRequest;
use crate::doors::enrolled::{
    HostAction, HostDetails, HostStatus, Order, OrderKind, Report, host_id,
};
use crate::https::{Answer, Problem};

const REPORTS_SHOWN: usize = 10;

pub async fn show(request: AdminRequest) -> Answer {
    page(&request, host_id(request.https.segment("id"))?, None).await
}

pub async fn act(request: AdminRequest) -> Answer {
    let (id, fleet) = (host_id(request.https.segment("id"))?, request.fleet());
    let order = async |kind| fleet.order(id, kind, Order::USUAL_TIME).await.map(drop);
    match request.field("action") {
        "approve" => fleet.apply(id, HostAction::Approve).await,
        "revoke" => fleet.apply(id, HostAction::Revoke).await,
        "require-signatures" => fleet.apply(id, HostAction::SetManaged(true)).await,
        "allow-unsigned" => fleet.apply(id, HostAction::SetManaged(false)).await,
        "renew" => order(OrderKind::Renew).await,
        "drop" => order(OrderKind::Drop).await,
        "reveal" => {
            return page(&request, id, Some(fleet.reveal_password(id).await?.as_str())).await;
        }
        _ => return Err(Problem::bad_request("There is no such action.")),
    }?;
    Ok(redirect(&format!("{HOSTS}/{id}")))
}

async fn page(request: &AdminRequest, id: Uuid, password: Option<&str>) -> Answer {
    let details = request.fleet().details(id).await?;
    let host = &details.summary;
    let content = html! {
        header.heading {
            a.back href=(HOSTS) { "Hosts" }
            h1 { (hosts::name(host)) " " (hosts::status(host)) }
            p.muted {
                @match host.last_seen {
                    Some(time) => { "Seen " (relative(time)) },
                    None => { "Registered " (relative(host.enrolled)) },
                }
                " from " (host.source)
            }
        }
        @if let Some(password) = password {
            p.notice.warning role="status" {
                "The unattended password is " code { (text(password)) } ". The audit trail says that you saw it."
            }
        }
        div.pair.uneven {
            section.card {
                header { h2 { "Details" } }
                dl { @for (name, value) in details.fields() { dt { (name) } dd { (text(value)) } } }
            }
            (actions(request, &details))
        }
        @for (kind, entries) in details.reports.iter().filter(|(_, entries)| !entries.is_empty()) {
            (reports(kind, entries))
        }
    };
    request.page(&id.to_string(), content)
}

fn actions(
    request: &AdminRequest,
    HostDetails { summary: host, has_password, .. }: &HostDetails,
) -> Markup {
    let post = |fields| form(&request.admin, &format!("{HOSTS}/{}", host.id), fields);
    let button = |action: &str, class: &str, label: &str| {
        html! { button class=(class) id=(action) name="action" value=(action) { (label) } }
    };
    let confirmed = |action, label: &str, warning: &str| {
        let fields = html! { p { (warning) } (button(action, "danger", label)) };
        html! { details { summary.button { (label) "…" } (post(fields)) } }
    };
    let usual = html! {
        @match host.status {
            HostStatus::Waiting => (button("approve", "primary", "Approve")),
            HostStatus::Active if host.managed && host.allows_orders => {
                (button("renew", "primary", "Renew its proxies"))
                (button("drop", "", "Drop its proxies"))
            },
            HostStatus::Revoked => { p.muted { "It is shut out for good." } },
            _ => { p.muted { "Only an active, managed host that is allowed orders takes them." } },
        }
        @if *has_password { (button("reveal", "", "Reveal the password")) }
        @if !host.managed { (button("require-signatures", "", "Require signatures")) }
    };
    html! {
        section.card.actions {
            header { h2 { "Actions" } }
            (post(usual))
            @if host.status != HostStatus::Revoked {
                @if host.managed && request.https.site.config.hosts.unsigned_reports {
                    (confirmed("allow-unsigned", "Allow unsigned reports", "Anybody can then report in its name, for a week or until it next signs."))
                }
                (confirmed("revoke", "Revoke", "This cannot be undone. Its agent deletes its proxies."))
            }
        }
    }
}

fn reports(kind: &str, entries: &[Report]) -> Markup {
    let plain = |value: &Value| value.as_str().map_or_else(|| value.to_string(), Into::into);
    html! {
        section.card.flush {
            header {
                h2 { "Reported " (kind) }
                @if entries.len() > REPORTS_SHOWN { p.muted { "The newest of " (number(entries.len())) } }
            }
            table { tbody {
                @for Report { time, data } in entries.iter().rev().take(REPORTS_SHOWN) {
                    tr {
                        td.when { (relative(*time)) }
                        td {
                            @for (name, value) in data {
                                span.muted { (text(name.as_str())) } " " code.pattern { (text(plain(value))) } " "
                            }
                        }
                    }
                }
            } }
        }
    }
}
