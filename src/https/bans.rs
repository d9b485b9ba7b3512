//! Refusing the banned on the routes that send no step to the repository.

use actix_web::http::StatusCode;

use super::problem::Problem;
use super::request::HttpsRequest;
use crate::audit::Entry;
use crate::doors::attested::NodeId;
use crate::policy::{Caller, Service};
use crate::store::Ban;

impl Problem {
    pub fn banned(message: impl ToString) -> Self {
        Self::new(StatusCode::FORBIDDEN, "banned", message)
    }
}

impl HttpsRequest {
    /// For a caller that has proved who it is.
    pub async fn refuse_banned(&self, command: &str, caller: &Caller) -> Result<(), Problem> {
        let Some(ban) = self.store().ban_on(caller.proved_names()).await? else { return Ok(()) };
        let principal = caller.principal().to_string();
        self.record_ban(Entry { principal, ..self.call.entry(command) }, &ban).await;
        Err(Problem::banned(ban))
    }

    /// The id and the client certificate are only claims here, since a webhook may vouch for
    /// them later. So the ban's message is not told.
    pub async fn refuse_banned_node(&self, command: &str, id: &NodeId) -> Result<(), Problem> {
        if !self.site.config.attestation.is_on() {
            return Ok(());
        }
        let certified = self.client_chain().map(|chain| chain.identity().to_string());
        let names = certified.into_iter().chain([format!("{}{id}", Service::Tpm)]);
        let Some(ban) = self.store().ban_on(names).await? else { return Ok(()) };
        self.record_ban(self.call.entry(command), &ban).await;
        Err(Problem::banned("This node or its client certificate is banned."))
    }

    pub async fn record_ban(&self, entry: Entry, ban: &Ban) {
        self.record(Entry { rule: Some(Ban::RULE.into()), ..entry.refused(ban) }).await;
    }
}
