//! The bearer of a node's token.

use std::sync::Arc;

use actix_web::http::StatusCode;
use async_trait::async_trait;

use super::Nodes;
use super::error::AttestationError;
use super::routes::{attestations, registrar, sessions};
use super::verifier::session::is_token;
use crate::audit::Entry;
use crate::https::{Authenticator, HttpsRequest, Intent, Problem, Route, bearer_token, routes};
use crate::policy::Caller;

#[async_trait(?Send)]
impl Authenticator for Nodes {
    fn routes(self: Arc<Self>) -> Vec<Route> {
        let mut all = routes![self;
            POST "/v2.{minor}/agents/{id}" => registrar::register,
            PUT "/v2.{minor}/agents/{id}" => registrar::activate,
            PUT "/v2.{minor}/agents/{id}/activate" => registrar::activate,
            POST "/v2.{minor}/agents/{id}/activate" => registrar::activate,
            POST "/v3.0/sessions" => sessions::open_session,
            PATCH "/v3.0/sessions/{session}" => sessions::prove,
            POST "/v3.0/agents/{id}/attestations" => attestations::begin,
            PATCH "/v3.0/agents/{id}/attestations/{index}" => attestations::finish,
        ];
        all.extend(routes![GET "/version" => registrar::version]);
        all
    }

    fn recognises(&self, request: &HttpsRequest, _: &Intent<'_>) -> bool {
        matches!(bearer_token(request), Ok(Some(token)) if is_token(token))
    }

    /// A node's token says who it is at any time, but counts only while the node's state is good.
    async fn authenticate(
        &self,
        request: &HttpsRequest,
        intent: &Intent<'_>,
    ) -> Result<Caller, Problem> {
        match self.caller(bearer_token(request)?.unwrap_or_default()).await {
            Ok((caller, None)) => Ok(caller),
            Ok((caller, Some(objection))) => {
                let (principal, rule) =
                    (caller.principal().to_string(), Some("attestation".into()));
                let entry = Entry { principal, rule, ..intent.entry(request) };
                request.record(entry.refused(objection)).await;
                Err(Problem::new(StatusCode::FORBIDDEN, "unattested", objection))
            }
            Err(AttestationError::BadProof(cause)) => Err(intent.unproven(request, &cause).await),
            Err(fault) => Err(fault.into()),
        }
    }

    async fn upkeep(self: Arc<Self>) {
        self.keep_deciding().await;
    }
}
