//! The host that has signed a request.

use std::sync::Arc;

use async_trait::async_trait;

use super::routes::{admit_host, glpi, managed, signed, unless_refused, verifier};
use super::{DEVICE_HEADER, HostError, Purpose, SIGNATURE_HEADER, parse_uuid};
use crate::https::{Authenticator, HttpsRequest, Intent, Problem, Route, routes};
use crate::policy::Caller;

pub struct EnrolledHosts;

#[async_trait(?Send)]
impl Authenticator for EnrolledHosts {
    fn routes(self: Arc<Self>) -> Vec<Route> {
        routes![
            POST "/glpi" => glpi::register,
            POST "/api/heartbeat" => signed::heartbeat,
            POST "/api/sysinfo" => signed::facts,
            POST "/api/unattended-password" => signed::password,
            POST "/api/agent/exec-result" => signed::order_result,
            POST "/api/agent/login-event" => signed::logins,
            POST "/api/agent/metrics" => signed::metrics,
            POST "/api/agent/perf-events" => signed::events,
            PUT "/api/peers/{id}/managed" => managed::set_managed,
        ]
    }

    fn recognises(&self, request: &HttpsRequest, intent: &Intent<'_>) -> bool {
        let has = |header| request.http.headers().contains_key(header);
        intent
            .signable
            .is_some_and(|body| body.names_a_host || has(DEVICE_HEADER) || has(SIGNATURE_HEADER))
    }

    async fn authenticate(
        &self,
        request: &HttpsRequest,
        intent: &Intent<'_>,
    ) -> Result<Caller, Problem> {
        let (command, body) =
            (intent.command.name(), intent.signable.map_or(&[][..], |body| body.bytes));
        Ok(admit_host(request, command, body, Purpose::Guarded).await?.caller)
    }

    /// The signature itself would now count as a replay.
    async fn confirm(&self, request: &HttpsRequest, intent: &Intent<'_>) -> Result<(), Problem> {
        let id = request.header(DEVICE_HEADER)?.and_then(parse_uuid).ok_or(HostError::Revoked)?;
        unless_refused(request, intent.command.name(), verifier(request).confirm(id).await).await
    }
}
