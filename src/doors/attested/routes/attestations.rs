//! Keylime's routes for pushing an attestation, with its replies.

use std::collections::BTreeMap;

use actix_web::HttpResponse;
use actix_web::http::{StatusCode, header};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{
    as_verifier, attributes, client_chain, format_time, joined, node_id, refuse_banned_node,
};
use crate::doors::attested::verifier::unjudged::Unjudged;
use crate::doors::attested::{
    Authenticated, Bytes, Challenge, Credentials, Evidence, EvidenceOffer, Nodes, Receipt,
    certification_key,
};
use crate::https::{Answer, HttpsRequest, Problem, bearer_token};
use crate::net::admission::USUAL_MESSAGE;
use crate::tpm::{Hash, Public, ima};

const MAX_BOOT_TIME: usize = 64;

#[derive(Deserialize)]
struct Capabilities {
    evidence_supported: Vec<Supported>,
    system_info: Option<SystemInfo>,
}

#[derive(Deserialize)]
struct SystemInfo {
    boot_time: Option<String>,
}

#[derive(Deserialize)]
struct Supported {
    evidence_type: String,
    capabilities: Option<Extent>,
}

#[derive(Deserialize)]
struct Extent {
    entry_count: Option<u64>,
    /// The PCRs of each bank.
    #[serde(default)]
    available_subjects: Value,
}

#[derive(Deserialize)]
struct Collected {
    evidence_collected: Vec<Item>,
}

#[derive(Deserialize)]
#[serde(tag = "evidence_type", content = "data", rename_all = "snake_case")]
enum Item {
    TpmQuote { message: Bytes, signature: Bytes, subject_data: Bytes },
    UefiLog { entries: Option<Bytes> },
    ImaLog { entries: Option<String> },
}

/// A token comes before a certificate.
async fn authenticated(nodes: &Nodes, request: &HttpsRequest) -> Result<Authenticated, Problem> {
    let credentials = match (bearer_token(request)?, client_chain(request)) {
        (Some(token), _) => Credentials::Token(token),
        (None, Some(chain)) => Credentials::Certificate(chain),
        (None, None) => {
            return Err(Problem::forbidden(
                "This needs a session's token, or a client certificate.",
            ));
        }
    };
    let id = node_id(request)?;
    let node = nodes.authenticate(&id, credentials).await?;
    refuse_banned_node(request, "TPM_ATTEST", &id).await?;
    Ok(node)
}

impl Capabilities {
    /// The key and the algorithms that it offers are not read: the registered key decides.
    fn offer(self) -> Result<EvidenceOffer, Problem> {
        let find = |kind| self.evidence_supported.iter().find(|each| each.evidence_type == kind);
        let quote = find("tpm_quote")
            .ok_or_else(|| Problem::bad_request("A tpm_quote must be offered."))?;
        let count = |log: &Supported| log.capabilities.as_ref()?.entry_count;
        let has_pcrs = |bank: &Hash| {
            let pcrs = quote
                .capabilities
                .as_ref()
                .and_then(|it| it.available_subjects.get(bank.to_string())?.as_array());
            pcrs.is_some_and(|pcrs| !pcrs.is_empty())
        };
        let offer = EvidenceOffer {
            banks: Hash::ALL.into_iter().filter(has_pcrs).collect(),
            uefi_log_is_empty: find("uefi_log").and_then(count) == Some(0),
            uefi_log: find("uefi_log").is_some(),
            ima_entries: find("ima_log").map(|log| count(log).unwrap_or(0)),
            boot_time: self.system_info.and_then(|info| info.boot_time),
        };
        match offer.boot_time.as_ref().is_some_and(|text| text.len() > MAX_BOOT_TIME) {
            true => Err(Problem::bad_request("The boot_time is too long to be a time.")),
            false => Ok(offer),
        }
    }
}

impl Collected {
    fn evidence(self) -> Result<Evidence, Problem> {
        let (mut quote, mut uefi_log, mut ima_log) = (None, None, None);
        for item in self.evidence_collected {
            let is_repeated = match item {
                Item::TpmQuote { message, signature, subject_data } => {
                    quote.replace((message.0, signature.0, subject_data.0)).is_some()
                }
                Item::UefiLog { entries } => {
                    uefi_log.replace(entries.unwrap_or_default().0).is_some()
                }
                Item::ImaLog { entries } => ima_log.replace(entries.unwrap_or_default()).is_some(),
            };
            if is_repeated {
                return Err(Problem::bad_request("One kind of evidence comes twice."));
            }
        }
        let (message, signature, pcr_values) =
            quote.ok_or_else(|| Problem::bad_request("The evidence has no tpm_quote."))?;
        Ok(Evidence { message, signature, pcr_values, uefi_log, ima_log })
    }
}

pub async fn begin(nodes: &Nodes, mut request: HttpsRequest) -> Answer {
    let answer = async {
        let capabilities = attributes::<Capabilities>(&mut request, USUAL_MESSAGE).await;
        let node = authenticated(nodes, &request).await?;
        let offer = capabilities?.offer()?;
        let challenge = nodes.challenge(&request.call, &node, &offer).await?;
        let requested = requests(&challenge, node.key());
        let fields = json!({ "stage": "awaiting_evidence", "evidence_requested": requested });
        let (path, body) = attestation(&request, &challenge, fields);
        Ok(HttpResponse::Created().insert_header((header::LOCATION, path)).json(body))
    };
    as_verifier(answer.await)
}

pub async fn finish(nodes: &Nodes, mut request: HttpsRequest) -> Answer {
    let answer = async {
        // Before the body, which may be large, and again once it has come.
        let sender = authenticated(nodes, &request).await?;
        let index = match request.segment("index") {
            "latest" => None,
            number => Some(
                number.parse().map_err(|_| Problem::not_found("There is no such attestation."))?,
            ),
        };
        let mut is_empty = false;
        let judged = async {
            let collected = attributes::<Collected>(&mut request, usize::MAX).await?;
            is_empty = collected.evidence_collected.is_empty();
            let (evidence, node) = (collected.evidence()?, authenticated(nodes, &request).await?);
            let receipt = nodes.appraise(&request.call, &node, index, &evidence).await?;
            Ok::<_, Problem>((receipt, node, evidence))
        };
        let judged = judged.await;
        if let Some(fault) = judged.as_ref().err().and_then(|problem| unjudged(problem, is_empty)) {
            nodes.note_unjudged(&request.call, &sender, &fault).await?;
        }
        let (Receipt { challenge, received, pause }, node, evidence) = judged?;
        let fields = json!({
            "stage": "evaluating_evidence",
            "evidence": echo(&challenge, node.key(), evidence),
            "evidence_received_at": format_time(received),
        });
        let (_, body) = attestation(&request, &challenge, fields);
        let meta = json!({ "meta": { "seconds_to_next_attestation": pause.as_secs() } });
        Ok(HttpResponse::Accepted().json(joined(body, meta)))
    };
    as_verifier(answer.await)
}

fn unjudged(problem: &Problem, is_empty: bool) -> Option<Unjudged> {
    match problem.status {
        StatusCode::PAYLOAD_TOO_LARGE => Some(Unjudged::TooLarge),
        StatusCode::BAD_REQUEST if is_empty => Some(Unjudged::Empty),
        StatusCode::BAD_REQUEST if problem.code == "invalid_nonce" => Some(Unjudged::Late),
        StatusCode::BAD_REQUEST => Some(Unjudged::Malformed(problem.message.clone())),
        _ => None,
    }
}

/// Its path, and the document.
fn attestation(request: &HttpsRequest, challenge: &Challenge, fields: Value) -> (String, Value) {
    let path = format!("/v3.0/agents/{}/attestations/{}", request.segment("id"), challenge.index);
    let usual = json!({
        "system_info": { "boot_time": challenge.ima.boot_time },
        "capabilities_received_at": format_time(challenge.issued),
        "challenges_expire_at": format_time(challenge.expires),
    });
    let data = json!({
        "type": "attestation",
        "id": challenge.index.to_string(),
        "attributes": joined(usual, fields),
        "links": { "self": path },
    });
    let links = json!({ "self": request.http.path() });
    (path, json!({ "data": data, "links": links, "jsonapi": { "version": "1.1" } }))
}

/// The quote, then the UEFI log and the IMA log where they are wanted.
fn requests(
    challenge @ Challenge { nonce, demands, ima: progress, .. }: &Challenge,
    key: &Public,
) -> Vec<Value> {
    let request = |class, kind, parameters: Value| json!({ "evidence_class": class, "evidence_type": kind, "chosen_parameters": parameters });
    let quote = json!({
        "challenge": nonce,
        "signature_scheme": key.describe().2,
        "hash_algorithm": demands.bank,
        "selected_subjects": BTreeMap::from([(demands.bank, &demands.pcrs)]),
        "certification_key": certification_key(key),
    });
    let mut all = vec![request("certification", "tpm_quote", quote)];
    if demands.uefi_log {
        all.push(request("log", "uefi_log", json!({ "format": "application/octet-stream" })));
    }
    if demands.ima_log {
        let (offset, count) = (progress.entries, challenge.portion.lines());
        let portion =
            json!({ "format": "text/plain", "starting_offset": offset, "entry_count": count });
        all.push(request("log", "ima_log", portion));
    }
    all
}

/// Keylime's agent takes the interval from a reply only if it can read all of this. The
/// capabilities are those that were used, since the ones that were offered are not kept.
fn echo(challenge: &Challenge, key: &Public, evidence: Evidence) -> Vec<Value> {
    let Evidence { message, signature, pcr_values, uefi_log, ima_log } = evidence;
    let mut parts = vec![json!({
        "capabilities": {
            "component_version": "2.0",
            "hash_algorithms": [challenge.demands.bank],
            "signature_schemes": [key.describe().2],
            "available_subjects": BTreeMap::from([(challenge.demands.bank, &challenge.demands.pcrs)]),
            "certification_keys": [certification_key(key)],
        },
        "data": { "message": Bytes(message), "signature": Bytes(signature), "subject_data": Bytes(pcr_values) },
    })];
    let log = |format, is_ima, before: u64, count: u64, entries: Value| {
        json!({
            "capabilities": {
                "entry_count": before + count,
                "supports_partial_access": is_ima,
                "appendable": is_ima,
                "formats": [format],
            },
            "data": { "entry_count": count, "entries": entries },
        })
    };
    if let Some(entries) = uefi_log.filter(|_| challenge.demands.uefi_log) {
        parts.push(log("application/octet-stream", false, 0, 0, json!(Bytes(entries))));
    }
    if let Some(entries) = ima_log {
        let count = ima::count_lines(&entries) as u64;
        parts.push(log("text/plain", true, challenge.ima.entries, count, entries.into()));
    }
    requests(challenge, key)
        .into_iter()
        .zip(parts)
        .map(|(request, part)| joined(request, part))
        .collect()
}
