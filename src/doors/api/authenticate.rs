//! Who a request is from: the bearer of a token, the holder of a certificate, or nobody.

use actix_web::http::StatusCode;

use crate::audit::Entry;
use crate::base::clock::Timestamp;
use crate::base::secret::Token;
use crate::doors::attested::{self, AttestationError};
use crate::doors::portal::Sessions;
use crate::https::{HttpsRequest, Problem};
use crate::pki::Untrusted;
use crate::policy::{Caller, Denial, Principal, Service};
use crate::protocol::{Command, CredentialId};

impl HttpsRequest {
    /// Sets the caller. A token comes before a certificate, and a bad one never falls back to it.
    pub async fn identify(
        &mut self,
        command: Command,
        id: Option<&CredentialId>,
    ) -> Result<(), Problem> {
        // A token is never sent unasked, as a browser's certificate is.
        let is_own = |token: Option<_>| token.map_or_else(|| self.check_same_origin(), |_| Ok(()));
        self.or_record(command.name(), self.bearer_token().and_then(is_own)).await?;
        let proved = match self.bearer_token()? {
            Some(token) if attested::is_token(token) => self.attested(token, command, id).await?,
            Some(token) => self.bearer(token).await?,
            None => self.certificate_holder(command),
        };
        match proved {
            Ok(caller) => {
                self.call.caller = caller;
                Ok(())
            }
            Err(cause) => {
                let entry = Entry { credential: id.cloned(), ..self.call.entry(command.name()) };
                self.record(entry.unauthenticated(&cause)).await;
                Err(Problem::unauthenticated(cause))
            }
        }
    }

    /// For a check that refuses before any proof has been looked at.
    pub async fn or_record(
        &self,
        command: &str,
        checked: Result<(), Problem>,
    ) -> Result<(), Problem> {
        if let Err(problem) = &checked {
            self.record(self.call.entry(command).unauthenticated(&problem.message)).await;
        }
        checked
    }

    pub fn sessions(&self) -> Sessions<'_> {
        Sessions { store: self.store(), config: &self.site.config.https }
    }

    pub fn bearer_token(&self) -> Result<Option<&str>, Problem> {
        let in_authorization =
            self.header("Authorization")?.map(|value| match value.split_once(' ') {
                Some((scheme, token)) if scheme.eq_ignore_ascii_case("Bearer") => Ok(token.trim()),
                _ => Err(Problem::unauthenticated("Authorization must be Bearer and a token.")),
            });
        match (in_authorization.transpose()?, self.header("Guacamole-Token")?) {
            (Some(one), Some(other)) if one != other => {
                Err(Problem::bad_request("There are two different tokens."))
            }
            (one, other) => Ok(one.or(other)),
        }
    }

    /// The inner error is why the proof fails.
    async fn bearer(&self, token: &str) -> Result<Result<Caller, String>, Problem> {
        let bearer = match Token::parse(token) {
            Some(token) => self.sessions().bearer(&token).await?,
            None => None,
        };
        let unknown = || "The token is unknown, or has expired.".into();
        Ok(bearer.map(|bearer| bearer.caller()).ok_or_else(unknown))
    }

    /// Uses up a portal's single-use connection to `id`. Another draw may have come first.
    pub async fn spend_connection(&self, id: &CredentialId) -> Result<(), Problem> {
        let caller = &self.call.caller;
        if matches!(caller.principal(), Principal::Service(Service::Portal, _))
            && caller.allowance_for(id).is_ok()
            && let Some(token) = self.bearer_token()?.and_then(Token::parse)
            && !self.sessions().spend(&token, id).await?
        {
            let denial = Denial::NotInTicket;
            let entry = self.call.entry(Command::Get.name()).about(id).refused(&denial);
            self.record(Entry { rule: Some(denial.ground()), ..entry }).await;
            return Err(Problem::forbidden(denial));
        }
        Ok(())
    }

    /// A node's token says who it is at any time, but counts only while the node's state is good.
    async fn attested(
        &self,
        token: &str,
        command: Command,
        id: Option<&CredentialId>,
    ) -> Result<Result<Caller, String>, Problem> {
        match self.web().nodes.caller(token).await {
            Ok((caller, None)) => Ok(Ok(caller)),
            Ok((caller, Some(objection))) => {
                let entry = Entry {
                    principal: caller.principal().to_string(),
                    credential: id.cloned(),
                    rule: Some("attestation".into()),
                    ..self.call.entry(command.name())
                };
                self.record(entry.refused(objection)).await;
                Err(Problem::new(StatusCode::FORBIDDEN, "unattested", objection))
            }
            Err(AttestationError::BadProof(cause)) => Ok(Err(cause)),
            Err(fault) => Err(fault.into()),
        }
    }

    /// As on the MyProxy port, a certificate from an unknown CA counts as none for a GET.
    pub fn certificate_holder(&self, command: Command) -> Result<Caller, String> {
        let refused =
            |cause: &dyn std::fmt::Display| format!("The client certificate is refused: {cause}");
        let Some(chain) = self.peer.chain.as_ref().map_err(|cause| refused(cause))? else {
            return Ok(Caller::anonymous());
        };
        match self.site.trust.verify(chain, Timestamp::now()) {
            Ok(verified) => Ok(Caller::holding(&verified)),
            Err(Untrusted::UnknownIssuer { .. }) if command == Command::Get => {
                Ok(Caller::anonymous())
            }
            Err(fault) => Err(refused(&fault)),
        }
    }

    /// A browser presents its certificate for any page that asks, so another site's page
    /// must not be able to act with it. Other clients send neither header.
    pub fn check_same_origin(&self) -> Result<(), Problem> {
        let own = self.header("Host")?.map(|host| format!("https://{host}"));
        let is_foreign =
            self.header("Origin")?.is_some_and(|origin| Some(origin) != own.as_deref())
                || self
                    .header("Sec-Fetch-Site")?
                    .is_some_and(|site| !["same-origin", "none"].contains(&site));
        match is_foreign {
            true => Err(Problem::new(
                StatusCode::FORBIDDEN,
                "cross_site",
                "Requests from another site's page are refused.",
            )),
            false => Ok(()),
        }
    }
}
