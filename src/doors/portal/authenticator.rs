//! The bearer of a token that a ticket was exchanged for.

use std::sync::Arc;

use async_trait::async_trait;

use super::routes::{create, delete, sessions};
use crate::audit::Entry;
use crate::base::secret::Token;
use crate::https::{Authenticator, HttpsRequest, Intent, Problem, Route, bearer_token, routes};
use crate::policy::{Caller, Denial};
use crate::protocol::{Command, CredentialId};

pub struct Portals;

#[async_trait(?Send)]
impl Authenticator for Portals {
    fn routes(self: Arc<Self>) -> Vec<Route> {
        routes![
            POST "/api/tokens" => create,
            DELETE "/api/tokens/{token}" => delete,
        ]
    }

    /// Any token that no earlier door has taken for its own.
    fn recognises(&self, request: &HttpsRequest, _: &Intent<'_>) -> bool {
        matches!(bearer_token(request), Ok(Some(_)))
    }

    async fn authenticate(
        &self,
        request: &HttpsRequest,
        intent: &Intent<'_>,
    ) -> Result<Caller, Problem> {
        if let Some(token) = bearer_token(request)?.and_then(Token::parse)
            && let Some(bearer) = sessions(request).bearer(&token).await?
        {
            return Ok(bearer.caller());
        }
        Err(intent.unproven(request, "The token is unknown, or has expired.").await)
    }

    /// Uses up a single-use connection. Another draw may have come first.
    async fn spend(&self, request: &HttpsRequest, id: &CredentialId) -> Result<(), Problem> {
        if request.call.caller.allowance_for(id).is_ok()
            && let Some(token) = bearer_token(request)?.and_then(Token::parse)
            && !sessions(request).spend(&token, id).await?
        {
            let denial = Denial::NotInTicket;
            let entry = request.call.entry(Command::Get.name()).about(id).refused(&denial);
            request.record(Entry { rule: Some(denial.ground()), ..entry }).await;
            return Err(Problem::forbidden(denial));
        }
        Ok(())
    }
}
