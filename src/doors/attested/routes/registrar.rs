//! Keylime's registrar routes and its sessions, with its replies. `attestations` has the rest.

use actix_web::HttpResponse;
use actix_web::http::StatusCode;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use time::OffsetDateTime;
use time::macros::format_description;

use crate::doors::attested::{AttestationError, Bytes, Millis, NodeId, SessionId, SessionReply};
use crate::https::request::parse_json;
use crate::https::{Answer, HttpsRequest, Problem};
use crate::net::admission::USUAL_MESSAGE;
use crate::pki::Chain;

const REGISTRAR_VERSIONS: [&str; 7] = ["2.0", "2.1", "2.2", "2.3", "2.4", "2.5", "2.6"];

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

/// The registrar's envelope.
fn as_registrar(results: Result<Value, Problem>) -> Answer {
    Ok(match results {
        Ok(results) => {
            HttpResponse::Ok().json(json!({ "code": 200, "status": "Success", "results": results }))
        }
        Err(problem) => {
            let body = json!({ "code": problem.status.as_u16(), "status": problem.message, "results": {} });
            problem.with_body(body)
        }
    })
}

/// The verifier words its errors as JSON:API does.
pub(super) fn as_verifier(answer: Answer) -> Answer {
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

pub(super) fn time(moment: Millis) -> Option<String> {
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

impl HttpsRequest {
    pub(super) fn node_id(&self) -> Result<NodeId, Problem> {
        self.segment("id").parse().map_err(Problem::bad_request)
    }

    /// One that cannot be read counts as none.
    pub fn client_chain(&self) -> Option<&Chain> {
        self.peer.chain.as_ref().ok()?.as_ref()
    }

    /// Of the one resource in a JSON:API document.
    pub(super) async fn attributes<T: DeserializeOwned>(
        &mut self,
        limit: usize,
    ) -> Result<T, Problem> {
        Ok(parse_json::<Document<T>>(self.body(limit).await?.expose())?.data.attributes)
    }

    async fn for_the_registrar<T: DeserializeOwned>(&mut self) -> Result<(NodeId, T), Problem> {
        if !REGISTRAR_VERSIONS.contains(&format!("2.{}", self.segment("minor")).as_str()) {
            return Err(Problem::not_found("There is no such version. /version lists them."));
        }
        let (id, body) = (self.node_id()?, self.body(USUAL_MESSAGE).await?);
        self.refuse_banned_node("TPM_REGISTER", &id).await?;
        Ok((id, parse_json(body.expose())?))
    }
}

pub async fn version(_: HttpsRequest) -> Answer {
    let all = [&REGISTRAR_VERSIONS[..], &["3.0"]].concat();
    as_registrar(Ok(
        json!({ "current_version": REGISTRAR_VERSIONS.last(), "supported_versions": all }),
    ))
}

pub async fn register(mut request: HttpsRequest) -> Answer {
    let results = async {
        let (id, identity) = request.for_the_registrar().await?;
        let blob = request
            .web()
            .nodes
            .register(&request.call, &id, identity, request.client_chain())
            .await?;
        Ok(json!({ "blob": Bytes(blob) }))
    };
    as_registrar(results.await)
}

#[derive(Deserialize)]
struct Activation {
    auth_tag: String,
}

pub async fn activate(mut request: HttpsRequest) -> Answer {
    let results = async {
        let (id, Activation { auth_tag }) = request.for_the_registrar().await?;
        request.web().nodes.activate(&request.call, &id, &auth_tag, request.client_chain()).await?;
        Ok(json!({}))
    };
    as_registrar(results.await)
}

#[derive(Deserialize)]
struct Session {
    agent_id: NodeId,
    #[serde(alias = "authentication_provided")]
    authentication_supported: Vec<Method>,
}

#[derive(Deserialize)]
struct Method {
    authentication_type: String,
    data: Option<Proof>,
}

#[derive(Deserialize)]
struct Proof {
    message: Bytes,
    signature: Bytes,
}

impl Session {
    async fn read(request: &mut HttpsRequest) -> Result<(NodeId, Option<Proof>), Problem> {
        let Self { agent_id, authentication_supported: methods } =
            request.attributes(USUAL_MESSAGE).await?;
        request.refuse_banned_node("TPM_SESSION", &agent_id).await?;
        let method = methods.into_iter().find(|method| method.authentication_type == "tpm_pop");
        let lacking = || Problem::bad_request("The only authentication_type here is tpm_pop.");
        Ok((agent_id, method.ok_or_else(lacking)?.data))
    }
}

pub async fn open_session(mut request: HttpsRequest) -> Answer {
    let answer = async {
        let (id, _) = Session::read(&mut request).await?;
        let exchange = request.web().nodes.open_session(&id).await?;
        let method = method(&exchange);
        Ok(session(&id, &exchange, json!({ "authentication_requested": [method] })))
    };
    as_verifier(answer.await)
}

pub async fn prove(mut request: HttpsRequest) -> Answer {
    let answer = async {
        let session_id = SessionId::parse(request.segment("session"));
        let session_id =
            session_id.ok_or_else(|| Problem::not_found("There is no such session."))?;
        let (id, proof) = Session::read(&mut request).await?;
        let Proof { message, signature } =
            proof.ok_or_else(|| Problem::bad_request("tpm_pop needs data."))?;
        let proved = request.web().nodes.prove(session_id, &id, &message.0, &signature.0).await;
        if let Err(AttestationError::BadProof(cause)) = &proved {
            request
                .record(request.call.entry("TPM_SESSION").unauthenticated(format!("{id}: {cause}")))
                .await;
        }
        let exchange = proved?;
        let data = json!({ "data": { "message": message, "signature": signature } });
        let mut fields = json!({
            "evaluation": if exchange.token.is_some() { "pass" } else { "fail" },
            "authentication": [joined(method(&exchange), data)],
            "response_received_at": time(Millis::now()),
        });
        if let Some((token, expires)) = &exchange.token {
            fields =
                joined(fields, json!({ "token": **token, "token_expires_at": time(*expires) }));
        }
        Ok(session(&id, &exchange, fields))
    };
    as_verifier(answer.await)
}

fn method(exchange: &SessionReply) -> Value {
    json!({
        "authentication_class": "pop",
        "authentication_type": "tpm_pop",
        "chosen_parameters": { "challenge": exchange.challenge },
    })
}

fn session(id: &NodeId, exchange: &SessionReply, fields: Value) -> HttpResponse {
    let usual = json!({
        "agent_id": id,
        "created_at": time(exchange.created),
        "challenges_expire_at": time(exchange.expires),
    });
    let data = json!({ "type": "session", "id": exchange.id, "attributes": joined(usual, fields) });
    HttpResponse::Ok().json(json!({ "data": data }))
}

/// The members of two objects.
pub(super) fn joined(mut one: Value, other: Value) -> Value {
    if let (Some(members), Value::Object(more)) = (one.as_object_mut(), other) {
        members.extend(more);
    }
    one
}
