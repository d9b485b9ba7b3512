//! Who a request is from: whomever a door vouches for, the holder of a certificate, or nobody.

use std::sync::Arc;

use crate::https::{
    Authenticator, HttpsRequest, Intent, Problem, bearer_token, certificate_holder,
    check_same_origin,
};
use crate::policy::Caller;
use crate::protocol::{Command, CredentialId};

pub struct Api {
    /// In the order in which they are asked.
    pub doors: Vec<Arc<dyn Authenticator>>,
}

impl Api {
    /// Sets the caller, and returns the door that vouched for it, unless a certificate did.
    pub(super) async fn authenticate(
        &self,
        request: &mut HttpsRequest,
        intent: &Intent<'_>,
    ) -> Result<Option<&dyn Authenticator>, Problem> {
        let door = self.doors.iter().find(|door| door.recognises(request, intent));
        request.call.caller = match door {
            Some(door) => door.authenticate(request, intent).await?,
            None => by_certificate(request, intent).await?,
        };
        Ok(door.map(Arc::as_ref))
    }

    /// For the routes that take no signature.
    pub(super) async fn identify(
        &self,
        request: &mut HttpsRequest,
        command: Command,
        credential: Option<&CredentialId>,
    ) -> Result<(), Problem> {
        self.authenticate(request, &Intent { command, credential, signable: None }).await.map(drop)
    }
}

async fn by_certificate(request: &HttpsRequest, intent: &Intent<'_>) -> Result<Caller, Problem> {
    // A garbled token does not fall back to the certificate, which a browser sends unasked.
    let checked = bearer_token(request).and_then(|_| check_same_origin(request));
    request.or_record(intent.command.name(), checked).await?;
    match certificate_holder(request, intent.command) {
        Ok(caller) => Ok(caller),
        Err(cause) => Err(intent.unproven(request, &cause).await),
    }
}
