//! The gate for admins: a session from a one-time link, or a certificate in `admin_clients`.

use super::problem::Problem;
use super::request::HttpsRequest;
use crate::admin::Operator;
use crate::admin::console::{ConsoleTokens, Stage};
use crate::audit::Entry;
use crate::base::secret::Token;
use crate::policy::Principal;
use crate::protocol::Command;

/// With this prefix, a browser takes it only from this host and only over HTTPS.
pub const SESSION_COOKIE: &str = "__Host-procura-session";
pub const BY_LINK: &str = "console link";
const BY_CERTIFICATE: &str = "admin_clients";
const COMMAND: &str = "ADMIN";

/// Only [`HttpsRequest::admin`] makes one.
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

impl HttpsRequest {
    /// A session comes first, since a browser may offer a certificate that is meant for elsewhere.
    pub async fn admin(&mut self) -> Result<Administrator, Problem> {
        self.or_record(COMMAND, self.check_same_origin()).await?;
        let session = self.cookie(SESSION_COOKIE);
        if let Some(token) = &session {
            let tokens = ConsoleTokens::open(self.store()).await?;
            if let Some(principal) = tokens.holder(Stage::Session, token).await? {
                let form_token = tokens.form_token(&token.hash())?;
                let operator = self.operator(principal, BY_LINK);
                return Ok(Administrator { operator, session, form_token });
            }
        }
        let principal = self.certified_admin(session.is_some()).await?;
        let form_token =
            ConsoleTokens::open(self.store()).await?.form_token(principal.as_bytes())?;
        let operator = self.operator(principal, BY_CERTIFICATE);
        Ok(Administrator { operator, session: None, form_token })
    }

    async fn certified_admin(&mut self, had_session: bool) -> Result<String, Problem> {
        // As for any command but GET, a certificate from an unknown CA is a bad one.
        let cause = match self.certificate_holder(Command::Info) {
            Ok(caller) if *caller.principal() != Principal::Anonymous => {
                self.refuse_banned(COMMAND, &caller).await?;
                self.call.caller = caller;
                let refusal = match self.site.config.policy.admit_admin(&self.call.caller) {
                    Ok(principal) => return Ok(principal.to_string()),
                    Err(refusal) => refusal,
                };
                let entry = self.call.entry(COMMAND).refused(&refusal);
                self.record(Entry { rule: Some(BY_CERTIFICATE.into()), ..entry }).await;
                return Err(Problem::forbidden(refusal));
            }
            Ok(_) if had_session => "The session has ended.".into(),
            Ok(_) => "This is for the server's admins.".into(),
            Err(cause) => cause,
        };
        self.record(self.call.entry(COMMAND).unauthenticated(&cause)).await;
        Err(Problem::unauthenticated(cause))
    }

    pub fn operator(&self, principal: String, rule: &str) -> Operator {
        let signature = Entry { principal, rule: Some(rule.into()), ..self.call.entry("") };
        Operator { audit: self.web().repository.audit().clone(), signature }
    }

    /// Other services on this host may have set cookies that are not even text.
    pub fn cookie(&self, name: &str) -> Option<Token> {
        let headers = self.http.headers().get_all("Cookie");
        let mut pairs = headers.flat_map(|header| header.as_bytes().split(|&byte| byte == b';'));
        let value = pairs
            .find_map(|pair| pair.trim_ascii().strip_prefix(name.as_bytes())?.strip_prefix(b"="));
        Token::parse(str::from_utf8(value?).ok()?)
    }
}
