//! Keylime's registrar routes.

use actix_web::HttpResponse;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::{client_chain, node_id, refuse_banned_node};
use crate::doors::attested::{Bytes, NodeId, Nodes};
use crate::https::{Answer, HttpsRequest, Problem, parse_json};
use crate::net::admission::USUAL_MESSAGE;

const REGISTRAR_VERSIONS: [&str; 7] = ["2.0", "2.1", "2.2", "2.3", "2.4", "2.5", "2.6"];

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

async fn for_the_registrar<T: DeserializeOwned>(
    request: &mut HttpsRequest,
) -> Result<(NodeId, T), Problem> {
    if !REGISTRAR_VERSIONS.contains(&format!("2.{}", request.segment("minor")).as_str()) {
        return Err(Problem::not_found("There is no such version. /version lists them."));
    }
    let (id, body) = (node_id(request)?, request.body(USUAL_MESSAGE).await?);
    refuse_banned_node(request, "TPM_REGISTER", &id).await?;
    Ok((id, parse_json(body.expose())?))
}

pub async fn version(_: HttpsRequest) -> Answer {
    let all = [&REGISTRAR_VERSIONS[..], &["3.0"]].concat();
    as_registrar(Ok(
        json!({ "current_version": REGISTRAR_VERSIONS.last(), "supported_versions": all }),
    ))
}

pub async fn register(nodes: &Nodes, mut request: HttpsRequest) -> Answer {
    let results = async {
        let (id, identity) = for_the_registrar(&mut request).await?;
        let blob = nodes.register(&request.call, &id, identity, client_chain(&request)).await?;
        Ok(json!({ "blob": Bytes(blob) }))
    };
    as_registrar(results.await)
}

#[derive(Deserialize)]
struct Activation {
    auth_tag: String,
}

pub async fn activate(nodes: &Nodes, mut request: HttpsRequest) -> Answer {
    let results = async {
        let (id, Activation { auth_tag }) = for_the_registrar(&mut request).await?;
        nodes.activate(&request.call, &id, &auth_tag, client_chain(&request)).await?;
        Ok(json!({}))
    };
    as_registrar(results.await)
}
