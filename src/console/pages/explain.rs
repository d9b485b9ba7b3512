//! A credential's form that asks how a request for it would end, as `procura admin explain` does.

use std::sync::Arc;

use maud::{Markup, html};
use serde::Deserialize;

use crate::console::parts::text;
use crate::console::request::AdminRequest;
use crate::https::Problem;
use crate::pki::SubjectName;
use crate::policy::{Caller, Service};
use crate::protocol::{Command, CredentialId};
use crate::repository::Refusal;
use crate::repository::explain::{Case, Report, explain_in};

/// Each one's name in an address, and on the page.
const REQUESTS: [(&str, &str, Command); 6] = [
    ("get", "Draw a proxy", Command::Get),
    ("renew", "Renew a proxy that it holds", Command::Get),
    ("retrieve", "Take the key", Command::Retrieve),
    ("put", "Replace it", Command::Put),
    ("destroy", "Destroy it", Command::Destroy),
    ("change-pass", "Change its passphrase", Command::ChangePassphrase),
];

#[derive(Default, Deserialize)]
#[serde(default)]
struct Question {
    caller: String,
    /// Groups or FQANs, with spaces between them.
    groups: String,
    explain: String,
}

impl Question {
    fn caller(&self) -> Result<Caller, Problem> {
        let (name, groups) = (self.caller.trim(), self.groups.split_whitespace());
        Ok(match Service::split(name) {
            _ if name.is_empty() => Caller::anonymous(),
            Some((Service::Token, name)) if let Some((issuer, subject)) = name.split_once('/') => {
                Caller::bearer(issuer, subject, groups)
            }
            Some((Service::Token | Service::Group, _)) => {
                return Err(Problem::bad_request(format!("Write {}.", Service::FORMS)));
            }
            Some((kind, name)) => Caller::service(kind, name),
            None => Caller::supposing(SubjectName::parse(&name.into())?.name())
                .supposing_fqans(&groups.map(Into::into).collect::<Vec<_>>()),
        })
    }

    async fn answer(
        &self,
        request: &AdminRequest,
        id: &CredentialId,
        holder: Caller,
    ) -> Result<Markup, Problem> {
        let Some((kind, _, command)) =
            REQUESTS.into_iter().find(|(kind, ..)| *kind == self.explain)
        else {
            return Ok(html! {});
        };
        let (caller, renews) = (self.caller()?, kind == "renew");
        let case = Case {
            command,
            wants_certificate: false,
            id: id.clone(),
            having_answered: renews.then(|| caller.clone().supposing_answer(holder)),
            caller,
            offers_password: !renews,
            lifetime: None,
        };
        let report =
            Report::of(&case, explain_in(Arc::clone(&request.console.repository), &case).await?);
        let mut lines = Vec::new();
        report.write_verdict(&mut lines).map_err(Refusal::internal)?;
        Ok(html! {
            div class={ "notice verdict " (if report.allowed { "good" } else { "bad" }) } role="status" {
                @for line in String::from_utf8_lossy(&lines).lines() { p { (text(line)) } }
            }
        })
    }
}

/// `holder` is whoever holds a proxy of the credential.
pub async fn section(
    request: &AdminRequest,
    id: &CredentialId,
    holder: Caller,
) -> Result<Markup, Problem> {
    let question: Question = request.https.query()?;
    let answer = question.answer(request, id, holder).await;
    Ok(html! {
        section.card id="explain" {
            header { h2 { "Explain" } p.muted { "How would a request end? Nothing is changed" } }
            form.filters action="#explain" {
                label.wide { "Caller" input name="caller" placeholder="A certificate's name, a service, or empty for anonymous" value=(question.caller); }
                label { "Its groups or FQANs" input name="groups" value=(question.groups); }
                label {
                    "Asks to"
                    select name="explain" {
                        @for (kind, label, _) in REQUESTS { option value=(kind) selected[kind == question.explain] { (label) } }
                    }
                }
                button.primary { "Explain" }
            }
            (answer.unwrap_or_else(|problem| html! { p.notice.verdict.warning role="alert" { (text(problem.message)) } }))
        }
    })
}
