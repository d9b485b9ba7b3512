//! Making, listing and revoking the tokens that enrol worker hosts.

use maud::{Markup, html};

use crate::base::clock::Timestamp;
use crate::console::layout::redirect;
use crate::console::parts::{Tone, badge, form, number, relative};
use crate::console::paths::{HOSTS, NEW_TOKEN};
use crate::console::request::AdminRequest;
use crate::doors::enrolled::{Span, TokenFacts, TokenTerms};
use crate::https::{Answer, Problem};

const TOKENS_SHOWN: usize = 20;

pub async fn revoke(request: AdminRequest) -> Answer {
    request.fleet().revoke_token(request.field("token")).await?;
    Ok(redirect(HOSTS))
}

pub fn table(request: &AdminRequest, tokens: &[TokenFacts]) -> Markup {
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

pub fn new_form(request: &AdminRequest) -> Markup {
    let fields = html! {
        div.filters {
            label.wide { "Tag: its hosts are AGENT:TAG/ID" input name="tag" required maxlength="64" placeholder="workers"; }
            label { "Hosts, at most" input name="uses" type="number" min="1" value="100" required; }
            label { "Enrols for, such as 90m or 7d" input name="expires" value="7d"; }
        }
        label.choice { input type="checkbox" name="needs_approval" checked; "Each host waits for approval" }
        label.choice { input type="checkbox" name="allows_orders"; "Its hosts may be given orders" }
        button.primary id="create" { "Make the token" }
    };
    html! { section.card.actions { header { h2 { "Enrol more hosts" } } (form(&request.admin, NEW_TOKEN, fields)) } }
}

/// The reply is the only place where the secret is ever shown.
pub async fn create(request: AdminRequest) -> Answer {
    let span = Some(request.field("expires").trim())
        .filter(|text| !text.is_empty())
        .map(str::parse::<Span>);
    let span = span
        .transpose()
        .map_err(|cause| Problem::bad_request(format!("The time is refused: {cause}.")))?;
    let uses = request.field("uses").trim().parse().ok().filter(|count| *count > 0);
    let tag = request.field("tag").trim();
    let terms = TokenTerms {
        tag: tag.into(),
        expires: span.map(|span| Timestamp::now() + span.0),
        max_uses: uses
            .ok_or_else(|| Problem::bad_request("The number of hosts must be 1 or more."))?,
        needs_approval: !request.field("needs_approval").is_empty(),
        allows_orders: !request.field("allows_orders").is_empty(),
        for_proxies: false,
    };
    let token = request.fleet().create_token(terms).await?;
    let content = html! {
        header.heading { a.back href=(HOSTS) { "Hosts" } h1 { "New token " span.tag { (tag) } } }
        section.card.steps {
            p { "Copy it now. It is not shown again, and reloading this page makes another." }
            pre id="token" { (*token.text()) }
            p { "Put it in a file on each host, and run:" }
            pre { "procura agent --token-file FILE --enrol" }
        }
    };
    request.page("New token", content)
}
