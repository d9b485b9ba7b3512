//! Keylime's routes, with its replies.

pub mod attestations;
pub mod registrar;
pub mod sessions;

use actix_web::http::StatusCode;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use time::OffsetDateTime;
use time::macros::format_description;

use super::error::AttestationError;
use super::{Millis, NodeId};
use crate::https::{Answer, HttpsRequest, Problem, parse_json, record_ban};
use crate::pki::Chain;
use crate::policy::Service;

impl From<AttestationError> for Problem {
    fn from(fault: AttestationError) -> Self {
        let later = |status, code, seconds| Self {
            retry_after: Some(seconds),
            ..Self::new(status, code, &fault)
        };
        match fault {
            AttestationError::Off | AttestationError::NotFound(_) => Self::not_found(fault),
            AttestationError::Malformed(_) => Self::bad_request(fault),
            AttestationError::BadNonce => {
                Self::new(StatusCode::BAD_REQUEST, "invalid_nonce", fault)
            }
            AttestationError::BadProof(_) => Self::unauthenticated(fault),
            AttestationError::Refused(_) => Self::forbidden(fault),
            AttestationError::TooSoon { seconds, .. } => {
                later(StatusCode::TOO_MANY_REQUESTS, "premature_attestation", seconds)
            }
            AttestationError::Failed { retry_after } => {
                later(StatusCode::SERVICE_UNAVAILABLE, "attestation_failed_retry", retry_after)
            }
            AttestationError::Store(error) => error.into(),
        }
    }
}

/// The verifier words its errors as JSON:API does.
fn as_verifier(answer: Answer) -> Answer {
    Ok(answer.unwrap_or_else(|problem| {
        let error = json!({
            "status": problem.status.as_str(),
            "code": problem.code,
            "title": problem.status.canonical_reason(),
            "detail": problem.message,
        });
        problem.with_body(json!({ "errors": [error] }))
    }))
}

fn format_time(moment: Millis) -> Option<String> {
    let layout = format_description!(
        "[year]-[month]-[day]T[hour]:[minute]:[second].[subsecond digits:6]+00:00"
    );
    OffsetDateTime::from_unix_timestamp_nanos(i128::from(moment.0) * 1_000_000)
        .ok()?
        .format(layout)
        .ok()
}

#[derive(Deserialize)]
struct Document<T> {
    data: Resource<T>,
}

#[derive(Deserialize)]
struct Resource<T> {
    attributes: T,
}

fn node_id(request: &HttpsRequest) -> Result<NodeId, Problem> {
    request.segment("id").parse().map_err(Problem::bad_request)
}

/// One that cannot be read counts as none.
fn client_chain(request: &HttpsRequest) -> Option<&Chain> {
    request.client_chain().ok()?
}

/// Of the one resource in a JSON:API document.
async fn attributes<T: DeserializeOwned>(
    request: &mut HttpsRequest,
    limit: usize,
) -> Result<T, Problem> {
    Ok(parse_json::<Document<T>>(request.body(limit).await?.expose())?.data.attributes)
}

/// The members of two objects.
fn joined(mut one: Value, other: Value) -> Value {
    if let (Some(members), Value::Object(more)) = (one.as_object_mut(), other) {
        members.extend(more);
    }
    one
}

/// The id and the client certificate are only claims here, since a webhook may vouch for
/// them later. So the ban's message is not told.
async fn refuse_banned_node(
    request: &HttpsRequest,
    command: &str,
    id: &NodeId,
) -> Result<(), Problem> {
    if !request.site.config.attestation.is_on() {
        return Ok(());
    }
    let certified = client_chain(request).map(|chain| chain.identity().to_string());
    let names = certified.into_iter().chain([format!("{}{id}", Service::Tpm)]);
    let Some(ban) = request.store().ban_on(names).await? else { return Ok(()) };
    record_ban(request, request.call.entry(command), &ban).await;
    Err(Problem::banned("This node or its client certificate is banned."))
}
