//! Refusing the banned on the routes that send no step to the repository.

use actix_web::http::StatusCode;

use super::problem::Problem;
use super::request::HttpsRequest;
use crate::audit::Entry;
use crate::policy::Caller;
use crate::store::Ban;

impl Problem {
    pub fn banned(message: impl ToString) -> Self {
        Self::new(StatusCode::FORBIDDEN, "banned", message)
    }
}

/// For a caller that has proved who it is.
pub async fn refuse_banned(
    request: &HttpsRequest,
    command: &str,
    caller: &Caller,
) -> Result<(), Problem> {
    let Some(ban) = request.store().ban_on(caller.proved_names()).await? else { return Ok(()) };
    let principal = caller.principal().to_string();
    record_ban(request, Entry { principal, ..request.call.entry(command) }, &ban).await;
    Err(Problem::banned(ban))
}

pub async fn record_ban(request: &HttpsRequest, entry: Entry, ban: &Ban) {
    request.record(Entry { rule: Some(Ban::RULE.into()), ..entry.refused(ban) }).await;
}
