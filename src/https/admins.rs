//! Admitting an admin: a session from a one-time link, or a certificate in `admin_clients`.

use super::bans::refuse_banned;
use super::problem::Problem;
use super::proofs::{certificate_holder, check_same_origin, cookie};
use super::request::HttpsRequest;
use crate::admin::Operator;
use crate::admin::console::{ConsoleTokens, Stage};
use crate::audit::Entry;
use crate::base::clock::Timestamp;
use crate::base::secret::Token;
use crate::policy::Principal;
use crate::protocol::Command;

/// With this prefix, a browser takes it only from this host and only over HTTPS.
pub const SESSION_COOKIE: &str = "__Host-procura-session";
pub const BY_LINK: &str = "console link";
const BY_CERTIFICATE: &str = "admin_clients";
const COMMAND: &str = "ADMIN";

/// Only [`admit_admin`] makes one.
#[derive(Clone)]
pub struct Administrator {
    /// Puts what they do in the audit trail, under their own principal.
    pub operator: Operator,
    session: Option<Token>,
    form_token: String,
}

impl Administrator {
    pub fn session(&self) -> Option<&Token> {
        self.session.as_ref()
    }

    pub fn form_token(&self) -> &str {
        &self.form_token
    }
}

/// A session comes first, since a browser may offer a certificate that is meant for elsewhere.
pub async fn admit_admin(request: &mut HttpsRequest) -> Result<Administrator, Problem> {
    request.or_record(COMMAND, check_same_origin(request)).await?;
    let session = cookie(request, SESSION_COOKIE);
    if let Some(token) = &session {
        let tokens = ConsoleTokens::open(request.store()).await?;
        if let Some(principal) = tokens.holder(Stage::Session, token).await? {
            let form_token = tokens.form_token(&token.hash())?;
            let operator = operator(request, principal, BY_LINK);
            return Ok(Administrator { operator, session, form_token });
        }
    }
    let principal = certified_admin(request, session.is_some()).await?;
    let form_token =
        ConsoleTokens::open(request.store()).await?.form_token(principal.as_bytes())?;
    let operator = operator(request, principal, BY_CERTIFICATE);
    Ok(Administrator { operator, session: None, form_token })
}

async fn certified_admin(request: &mut HttpsRequest, had_session: bool) -> Result<String, Problem> {
    // As for any command but GET, a certificate from an unknown CA is a bad one.
    let mut holder = certificate_holder(request, Command::Info);
    if let Ok(Some(chain)) = request.client_chain()
        && holder.is_ok()
        && let Err(fault) = request.site.verify(chain, Timestamp::now()).await
    {
        holder = Err(format!("The client certificate is refused: {fault}"));
    }
    let cause = match holder {
        Ok(caller) if *caller.principal() != Principal::Anonymous => {
            refuse_banned(request, COMMAND, &caller).await?;
            request.call.caller = caller;
            let refusal = match request.site.config.policy.admit_admin(&request.call.caller) {
                Ok(principal) => return Ok(principal.to_string()),
                Err(refusal) => refusal,
            };
            let entry = request.call.entry(COMMAND).refused(&refusal);
            request.record(Entry { rule: Some(BY_CERTIFICATE.into()), ..entry }).await;
            return Err(Problem::forbidden(refusal));
        }
        Ok(_) if had_session => "The session has ended.".into(),
        Ok(_) => "This is for the server's admins.".into(),
        Err(cause) => cause,
    };
    request.record(request.call.entry(COMMAND).unauthenticated(&cause)).await;
    Err(Problem::unauthenticated(cause))
}

pub fn operator(request: &HttpsRequest, principal: String, rule: &str) -> Operator {
    let signature = Entry { principal, rule: Some(rule.into()), ..request.call.entry("") };
    Operator { audit: request.repository().audit().clone(), signature }
}
