//! The list of bans, and the forms that put and lift one.

use maud::{Markup, html};
use serde::Deserialize;

use crate::admin::Bans;
use crate::console::layout::redirect;
use crate::console::parts::{address, form, heading, number, relative, text};
use crate::console::request::{AdminRequest, MAX_MESSAGE};
use crate::https::{Answer, Problem};
use crate::policy::{BadBanName, BanName};
use crate::store::{Ban, Record};

const PATH: &str = "/console/bans";

/// What the ban that was just put withholds.
#[derive(Deserialize)]
struct BanEffect {
    withheld: Option<usize>,
}

impl From<BadBanName> for Problem {
    fn from(error: BadBanName) -> Self {
        Self::bad_request(format!("Nothing was changed: {error}."))
    }
}

pub async fn act(request: AdminRequest) -> Answer {
    let (tools, name) = (request.tools(), request.field("name").into());
    match request.field("action") {
        "ban" => {
            let read =
                if request.field("exact").is_empty() { BanName::typed } else { BanName::exact };
            let name = read(&name)?;
            tools.ban(&name, request.message()?.into()).await?;
            request.https.repository().close_keys();
            let withheld = tools.count_withheld(&name).await?.to_string();
            Ok(redirect(&address(PATH, &[("withheld", &withheld)])))
        }
        "unban" => {
            tools.unban(&BanName::exact(&name)?).await?;
            Ok(redirect(PATH))
        }
        _ => Err(Problem::bad_request("The action must be ban or unban.")),
    }
}

pub async fn show(request: AdminRequest) -> Answer {
    let BanEffect { withheld } = request.https.query()?;
    let Bans { readable, damaged } = request.tools().bans().await?;
    let fields = html! {
        label for="name" { "A certificate's name, or " (crate::policy::Service::FORMS) }
        input id="name" name="name" required placeholder="/DC=org/DC=example/CN=owner";
        label.choice { input type="checkbox" name="exact"; "Exact: take it even if it looks like a proxy's subject or a pattern" }
        (ban_fields("Ban"))
    };
    let content = html! {
        (heading("Bans", html! { "A banned identity can do nothing, and no credential of it is released" }))
        @match withheld {
            None => {},
            Some(0) => p.notice.warning role="status" { "Banned. No stored credential has this name, so check it against the audit trail." },
            Some(count) => p.notice.good role="status" { "Banned. Stored credentials withheld: " (number(count)) "." },
        }
        @for damage in &damaged {
            p.notice.bad { "A ban cannot be read, and keeps its name out until it is put again or lifted: " (damage) }
        }
        section.card.flush {
            @if readable.is_empty() { div.empty { h2 { "No bans" } } } @else { (table(&request, &readable)) }
        }
        section.card.actions { header { h2 { "Ban a name" } } (form(&request.admin, PATH, fields)) }
    };
    request.page("Bans", content)
}

fn table(request: &AdminRequest, bans: &[Ban]) -> Markup {
    let lift = |ban: &Ban| {
        html! {
            input type="hidden" name="action" value="unban";
            input type="hidden" name="name" value=(ban.name);
            button { "Unban" }
        }
    };
    html! {
        table {
            thead { tr { @for label in ["Name", "Callers are told", "Banned", "Action"] { th scope="col" { (label) } } } }
            tbody {
                @for ban in bans {
                    tr {
                        td.name { code { (text(ban.name.as_str())) } }
                        td data-label="Callers are told" { (text(ban.message.clone())) }
                        td data-label="Banned" { (relative(ban.since)) p.muted { "by " (text(ban.by.as_str())) } }
                        td.status { (form(&request.admin, PATH, lift(ban))) }
                    }
                }
            }
        }
    }
}

fn ban_fields(button: &str) -> Markup {
    html! {
        input type="hidden" name="action" value="ban";
        label for="ban-message" { "Tell callers" }
        input id="ban-message" name="message" maxlength=(MAX_MESSAGE) placeholder=(Ban::USUAL_MESSAGE);
        button.danger id="ban" { (button) }
    }
}

/// For a credential's page. A ban that cannot be read must not keep that page from being shown.
pub async fn notice(request: &AdminRequest, record: &Record) -> Markup {
    html! {
        @match request.https.store().ban_on(record.parties()).await {
            Ok(None) => {},
            Ok(Some(ban)) => p.notice.bad role="status" {
                strong { "Withheld. " } (text(ban.name)) " is " a href=(PATH) { "banned" } "."
            },
            Err(error) => p.notice.bad { strong { "Withheld: " } (error) },
        }
    }
}

/// For a credential's page. An owner such as `<anonymous>` cannot be banned.
pub fn owner_form(request: &AdminRequest, record: &Record) -> Markup {
    let Ok(owner) = BanName::exact(&record.owner) else { return html! {} };
    let fields = html! {
        p { code { (text(owner.as_str())) } " will be refused everything, and none of its credentials will be released." }
        input type="hidden" name="name" value=(owner.as_str());
        input type="hidden" name="exact" value="on";
        (ban_fields("Ban the owner"))
    };
    html! { details { summary.button { "Ban the owner…" } (form(&request.admin, PATH, fields)) } }
}
