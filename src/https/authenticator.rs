//! What a door gives the HTTPS port: proof in, [`Caller`] out.

use std::sync::Arc;

use async_trait::async_trait;

use super::routes::Route;
use super::{HttpsRequest, Problem};
use crate::audit::Entry;
use crate::policy::Caller;
use crate::protocol::{Command, CredentialId};

#[async_trait(?Send)]
pub trait Authenticator: Send + Sync {
    /// Where callers come by this door's proofs, and whatever else it serves.
    fn routes(self: Arc<Self>) -> Vec<Route>;

    /// Whether the request has a proof of this door's kind, good or bad. The first door that
    /// says so decides, so a bad proof never falls back to another, or to a certificate.
    fn recognises(&self, request: &HttpsRequest, intent: &Intent<'_>) -> bool;

    /// Records a refusal before it returns one.
    async fn authenticate(
        &self,
        request: &HttpsRequest,
        intent: &Intent<'_>,
    ) -> Result<Caller, Problem>;

    /// Whether the proof still holds, after the request has waited for something.
    async fn confirm(&self, request: &HttpsRequest, intent: &Intent<'_>) -> Result<(), Problem> {
        self.authenticate(request, intent).await.map(drop)
    }

    /// Comes before a proxy is drawn, for a proof that serves only so many times.
    async fn spend(&self, _: &HttpsRequest, _: &CredentialId) -> Result<(), Problem> {
        Ok(())
    }

    /// Runs in the background for as long as the server does.
    async fn upkeep(self: Arc<Self>) {}
}

/// What a request is for.
pub struct Intent<'a> {
    pub command: Command,
    pub credential: Option<&'a CredentialId>,
    /// The body, on the routes where a signature over it counts as a proof.
    pub signable: Option<SignableBody<'a>>,
}

#[derive(Clone, Copy)]
pub struct SignableBody<'a> {
    pub bytes: &'a [u8],
    /// It must then be signed.
    pub names_a_host: bool,
}

impl Intent<'_> {
    pub fn entry(&self, request: &HttpsRequest) -> Entry {
        Entry { credential: self.credential.cloned(), ..request.call.entry(self.command.name()) }
    }

    /// Records that the proof has failed.
    pub async fn unproven(&self, request: &HttpsRequest, cause: &str) -> Problem {
        request.record(self.entry(request).unauthenticated(cause)).await;
        Problem::unauthenticated(cause)
    }
}
