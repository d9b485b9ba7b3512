//! The routes of worker hosts, and of their admins.

pub mod glpi;
pub mod managed;
pub mod signed;

use actix_web::http::StatusCode;
use uuid::Uuid;

use super::{
    Admitted, DEVICE_HEADER, Envelope, HostError, Purpose, RequestVerifier, SIGNATURE_HEADER,
    Submission, parse_uuid,
};
use crate::audit::Entry;
use crate::https::{HttpsRequest, Problem, record_ban};
use crate::repository::Refusal;

pub(super) async fn admit_host(
    request: &HttpsRequest,
    command: &str,
    body: &[u8],
    purpose: Purpose,
) -> Result<Admitted, Problem> {
    let headers = (request.header(DEVICE_HEADER)?, request.header(SIGNATURE_HEADER)?);
    let admitted = async {
        let (uri, source) = (request.http.uri(), request.call.source);
        // The router also takes other spellings of a path, and nothing signs a query.
        if uri.query().is_some() || uri.path().contains('%') {
            return Err(HostError::Unproven("the path is encoded, or has a query"));
        }
        let envelope = Envelope::parse(headers.0, headers.1)?;
        verifier(request)
            .admit(&Submission { envelope, path: uri.path(), body, source, purpose })
            .await
    };
    let admitted = unless_refused(request, command, admitted.await).await?;
    if admitted.was_promoted {
        let principal = admitted.caller.principal().to_string();
        let entry = Entry { principal, ..request.call.entry("AGENT_MANAGED") };
        request.record(entry.with_detail("by its own signature")).await;
    }
    Ok(admitted)
}

pub(super) fn verifier(request: &HttpsRequest) -> RequestVerifier<'_> {
    RequestVerifier { store: request.store(), config: &request.site.config.hosts }
}

pub(super) async fn unless_refused<T>(
    request: &HttpsRequest,
    command: &str,
    outcome: Result<T, HostError>,
) -> Result<T, Problem> {
    if let Err(error) = &outcome {
        let claimed = request.header(DEVICE_HEADER)?.and_then(parse_uuid);
        record_refused_host(request, command, claimed, error).await;
    }
    Ok(outcome?)
}

pub(super) async fn record_refused_host(
    request: &HttpsRequest,
    command: &str,
    claimed: Option<Uuid>,
    error: &HostError,
) {
    let entry = request.call.entry(command);
    if let HostError::Banned(ban) = error {
        return record_ban(request, Entry { principal: ban.name.clone(), ..entry }, ban).await;
    }
    let cause = claimed.map_or_else(|| error.to_string(), |id| format!("{id}: {error}"));
    request
        .record(match error {
            HostError::Store(_) | HostError::Audit(_) | HostError::Crypto(_) => entry.failed(cause),
            _ if request.call.caller.is_service() => entry.refused(cause),
            _ => entry.unauthenticated(cause),
        })
        .await;
}

impl From<HostError> for Problem {
    fn from(error: HostError) -> Self {
        use HostError::*;
        let (status, code) = match error {
            Unproven(_) => return Self::unauthenticated("A valid signature is required."),
            Banned(ban) => return Self::banned(ban),
            Store(error) => return error.into(),
            Audit(error) => return Refusal::from(error).into(),
            Crypto(error) => return Refusal::internal(error).into(),
            Malformed(_) => (StatusCode::BAD_REQUEST, "bad_request"),
            TooLarge(..) => (StatusCode::PAYLOAD_TOO_LARGE, "too_large"),
            Skewed(_) => (StatusCode::UNAUTHORIZED, "clock_skew"),
            Replayed => (StatusCode::UNAUTHORIZED, "replayed"),
            Revoked => (StatusCode::UNAUTHORIZED, "revoked"),
            Expired => (StatusCode::UNAUTHORIZED, "expired"),
            TooFast => (StatusCode::TOO_MANY_REQUESTS, "throttled"),
            ChallengeFailed { .. } | Refused(_) => (StatusCode::FORBIDDEN, "refused"),
            Conflict(_) => (StatusCode::CONFLICT, "conflict"),
            NoSuch(_) => (StatusCode::NOT_FOUND, "not_found"),
        };
        let retry_after = (status == StatusCode::TOO_MANY_REQUESTS).then_some(1);
        Self { retry_after, ..Self::new(status, code, error) }
    }
}
