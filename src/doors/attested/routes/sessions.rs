//! Keylime's routes for sessions.

use actix_web::HttpResponse;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{as_verifier, attributes, format_time, joined, refuse_banned_node};
use crate::doors::attested::error::AttestationError;
use crate::doors::attested::sessions::SessionId;
use crate::doors::attested::{Bytes, Millis, NodeId, Nodes, SessionReply};
use crate::https::{Answer, HttpsRequest, Problem};
use crate::net::admission::USUAL_MESSAGE;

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
            attributes(request, USUAL_MESSAGE).await?;
        refuse_banned_node(request, "TPM_SESSION", &agent_id).await?;
        let method = methods.into_iter().find(|method| method.authentication_type == "tpm_pop");
        let lacking = || Problem::bad_request("The only authentication_type here is tpm_pop.");
        Ok((agent_id, method.ok_or_else(lacking)?.data))
    }
}

pub async fn open_session(nodes: &Nodes, mut request: HttpsRequest) -> Answer {
    let answer = async {
        let (id, _) = Session::read(&mut request).await?;
        let exchange = nodes.open_session(&id).await?;
        let method = method(&exchange);
        Ok(session(&id, &exchange, json!({ "authentication_requested": [method] })))
    };
    as_verifier(answer.await)
}

pub async fn prove(nodes: &Nodes, mut request: HttpsRequest) -> Answer {
    let answer = async {
        let session_id = SessionId::parse(request.segment("session"));
        let session_id =
            session_id.ok_or_else(|| Problem::not_found("There is no such session."))?;
        let (id, proof) = Session::read(&mut request).await?;
        let Proof { message, signature } =
            proof.ok_or_else(|| Problem::bad_request("tpm_pop needs data."))?;
        let proved = nodes.prove(session_id, &id, &message.0, &signature.0).await;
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
            "response_received_at": format_time(Millis::now()),
        });
        if let Some((token, expires)) = &exchange.token {
            fields = joined(
                fields,
                json!({ "token": **token, "token_expires_at": format_time(*expires) }),
            );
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
        "created_at": format_time(exchange.created),
        "challenges_expire_at": format_time(exchange.expires),
    });
    let data = json!({ "type": "session", "id": exchange.id, "attributes": joined(usual, fields) });
    HttpResponse::Ok().json(json!({ "data": data }))
}
