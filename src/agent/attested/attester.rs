//! The life of an attested host: it registers, authenticates, and quotes for as long as it runs.
//!
//! It makes every connection itself, and speaks only Keylime's push protocol until it draws a proxy.

use std::collections::BTreeMap;
use std::time::Duration;

use hyper::Method;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use zeroize::Zeroizing;

use super::platform::{Platform, boot_time};
use crate::agent::AgentError;
use crate::agent::proxies::{self, Proxies};
use crate::base::schedule::{random_fraction, until_retry};
use crate::client::{Credential, HttpsClient, Response};
use crate::config::AgentConfig;
use crate::doors::attested::{Bytes, NodeId, certification_key};
use crate::tpm::{Hash, PCR_COUNT, Statement, credential, ima};

/// The back-off stops at half of this, so a host is soon heard from once it is enrolled.
const PATIENCE: Duration = Duration::from_secs(120);
const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(24 * 3600);
/// The verifier's echo of the logs is as long as they are.
const MAX_REPLY_BYTES: usize = 64 << 20;

pub struct Attester {
    verifier: HttpsClient,
    registrar: HttpsClient,
    platform: Platform,
    proxies: Proxies,
    /// A client certificate serves for attesting. Drawing a proxy always takes a token.
    needs_token: bool,
    token: Option<Zeroizing<String>>,
    must_register: bool,
}

#[derive(Deserialize)]
#[serde(tag = "evidence_type", content = "chosen_parameters", rename_all = "snake_case")]
enum Request {
    TpmQuote { challenge: Bytes, selected_subjects: BTreeMap<String, Option<Vec<u8>>> },
    UefiLog {},
    ImaLog { starting_offset: Option<usize>, entry_count: Option<usize> },
}

impl Attester {
    pub fn new(config: &AgentConfig) -> Result<Self, AgentError> {
        let own = config.tpm.client_certificate.as_ref();
        let own = own
            .map(|(certificate, key)| Credential::load_pair(certificate, key, ""))
            .transpose()?;
        let reach = |(host, port): &(String, u16)| {
            HttpsClient::to(host, *port, config.cert_dir.as_deref(), own.as_ref())
        };
        let server = (config.host.clone(), config.port);
        Ok(Self {
            verifier: reach(&server)?.reading_up_to(MAX_REPLY_BYTES),
            registrar: reach(config.tpm.registrar.as_ref().unwrap_or(&server))?,
            platform: Platform::open(&config.tpm)?,
            proxies: Proxies::new(config),
            needs_token: own.is_none() || !config.proxies.is_empty(),
            token: None,
            must_register: true,
        })
    }

    pub fn id(&self) -> &NodeId {
        &self.platform.id
    }

    pub async fn register(&mut self) -> Result<(), AgentError> {
        let (path, identity) =
            (format!("/v2.6/agents/{}", self.id()), json!(self.platform.identity));
        let reply =
            self.registrar.send(Method::POST, &path, &[], identity.to_string().into()).await?;
        let Bytes(blob) = part(&accepted(&reply)?, "/results/blob")?;
        let secret = self.platform.activate(&blob)?;
        let answer =
            json!({ "auth_tag": credential::auth_tag(secret.expose(), self.id().as_str())? });
        accepted(&self.registrar.send(Method::PUT, &path, &[], answer.to_string().into()).await?)?;
        self.must_register = false;
        Ok(())
    }

    /// Never ends: an operator may enrol the host, or change its policy, at any time.
    pub async fn run(mut self) -> AgentError {
        tracing::info!("this host is TPM:{}", self.id());
        let (mut failures, mut is_attesting) = (0_u32, false);
        loop {
            let pause = match self.turn().await {
                Ok(pause) => {
                    if !std::mem::replace(&mut is_attesting, true) {
                        tracing::info!("the verifier takes this host's quotes");
                    }
                    failures = 0;
                    pause
                }
                Err(AgentError::TooSoon(pause)) => pause,
                Err(error) => {
                    // The server may have forgotten the token, or the host itself.
                    if matches!(
                        error,
                        AgentError::NotEnrolled
                            | AgentError::Problem { status: 401 | 403 | 404, .. }
                    ) {
                        self.must_register = self.token.take().is_none();
                    }
                    let pause = until_retry(failures, PATIENCE, random_fraction());
                    tracing::warn!("{error}; trying again in {} s", pause.as_secs());
                    (failures, is_attesting) = (failures.saturating_add(1), false);
                    pause
                }
            };
            tokio::time::sleep(pause.clamp(SHORTEST_PAUSE, LONGEST_PAUSE)).await;
        }
    }

    /// Returns the time until the next.
    async fn turn(&mut self) -> Result<Duration, AgentError> {
        // A host that registered before is not held up by a registrar that is busy now.
        if self.must_register
            && let Err(error) = self.register().await
        {
            tracing::warn!("cannot register: {error}");
        }
        if self.needs_token && self.token.is_none() {
            self.token = Some(self.authenticate().await?);
        }
        let pause = self.attest().await?;
        self.must_register = false;
        // With no pause, the verifier wants more before it decides.
        if !pause.is_zero() {
            let (headers, verifier) = (self.authorization(), &mut self.verifier);
            let post = async |body: Value| {
                Ok(verifier
                    .send(Method::POST, proxies::ROUTE, &headers, body.to_string().into())
                    .await?)
            };
            self.proxies.refresh(post).await;
        }
        Ok(pause)
    }

    async fn authenticate(&mut self) -> Result<Zeroizing<String>, AgentError> {
        let id = self.id().clone();
        let method = json!({ "authentication_class": "pop", "authentication_type": "tpm_pop" });
        let attributes = json!({ "agent_id": id, "authentication_supported": [method] });
        let data = json!({ "type": "session", "attributes": attributes });
        let opened = accepted(&self.send(Method::POST, "/v3.0/sessions", data).await?)?;
        let session: uuid::Uuid = part(&opened, "/data/id")?;
        let Bytes(nonce) = part(
            &opened,
            "/data/attributes/authentication_requested/0/chosen_parameters/challenge",
        )?;

        let Statement { message, signature } = self.platform.prove(&nonce)?;
        let proof = json!({
            "authentication_class": "pop",
            "authentication_type": "tpm_pop",
            "data": { "message": Bytes(message), "signature": Bytes(signature) },
        });
        let attributes = json!({ "agent_id": id, "authentication_provided": [proof] });
        let data = json!({ "type": "session", "id": session, "attributes": attributes });
        let judged =
            accepted(&self.send(Method::PATCH, &format!("/v3.0/sessions/{session}"), data).await?)?;
        part(&judged, "/data/attributes/token").map_err(|_| AgentError::NotEnrolled)
    }

    async fn attest(&mut self) -> Result<Duration, AgentError> {
        let path = format!("/v3.0/agents/{}/attestations", self.id());
        let attributes = json!({ "evidence_supported": self.capabilities(), "system_info": { "boot_time": boot_time() } });
        let reply = self
            .send(Method::POST, &path, json!({ "type": "attestation", "attributes": attributes }))
            .await?;
        let mut requests: Vec<Request> =
            part(&accepted(&reply)?, "/data/attributes/evidence_requested")?;
        let location = reply.headers.get("Location").and_then(|value| value.to_str().ok());
        let location = location.filter(|location| location.starts_with('/'));
        let location = location.ok_or_else(|| AgentError::bad_reply("it has no Location"))?;

        // A log that is read after the quote holds all that the quote covers.
        requests.sort_by_key(|request| !matches!(request, Request::TpmQuote { .. }));
        let collected =
            requests.iter().map(|request| self.collect(request)).collect::<Result<Value, _>>()?;
        let data =
            json!({ "type": "attestation", "attributes": { "evidence_collected": collected } });
        let receipt = accepted(&self.send(Method::PATCH, location, data).await?)?;
        part(&receipt, "/meta/seconds_to_next_attestation").map(Duration::from_secs)
    }

    fn capabilities(&self) -> Vec<Value> {
        let banks = &self.platform.banks;
        let quote = json!({
            "evidence_class": "certification",
            "evidence_type": "tpm_quote",
            "capabilities": {
                "component_version": "2.0",
                "hash_algorithms": banks,
                "signature_schemes": ["rsassa"],
                "available_subjects": banks.iter().map(|bank| (bank.to_string(), (0..PCR_COUNT).collect::<Value>())).collect::<Value>(),
                "certification_keys": [certification_key(&self.platform.identity.aik_tpm)],
            },
        });
        let log = |kind, format, count: Option<usize>| {
            let capabilities = json!({
                "entry_count": count,
                "supports_partial_access": count.is_some(),
                "appendable": count.is_some(),
                "formats": [format],
            });
            json!({ "evidence_class": "log", "evidence_type": kind, "capabilities": capabilities })
        };
        let uefi =
            self.platform.has_uefi_log().then(|| log("uefi_log", "application/octet-stream", None));
        let ima =
            self.platform.ima_entries().map(|count| log("ima_log", "text/plain", Some(count)));
        [quote].into_iter().chain(uefi).chain(ima).collect()
    }

    fn collect(&mut self, request: &Request) -> Result<Value, AgentError> {
        let (class, kind, data) = match request {
            Request::TpmQuote { challenge, selected_subjects } => {
                let selected = |bank: Hash| {
                    Some((bank, selected_subjects.get(&bank.to_string())?.as_deref()?))
                };
                let pcrs =
                    Hash::ALL.into_iter().filter_map(selected).find(|(_, pcrs)| !pcrs.is_empty());
                let pcrs = pcrs
                    .ok_or_else(|| AgentError::bad_reply("it selects no PCRs of a SHA-2 bank"))?;
                let (Statement { message, signature }, values) =
                    self.platform.quote(pcrs, &challenge.0)?;
                let [message, signature, values] = [message, signature, values].map(Bytes);
                let data =
                    json!({ "message": message, "signature": signature, "subject_data": values });
                ("certification", "tpm_quote", data)
            }
            Request::UefiLog {} => {
                ("log", "uefi_log", json!({ "entries": Bytes(self.platform.uefi_log()?) }))
            }
            Request::ImaLog { starting_offset, entry_count } => {
                let entries = self.platform.ima_log(starting_offset.unwrap_or(0), *entry_count)?;
                (
                    "log",
                    "ima_log",
                    json!({ "entry_count": ima::count_lines(&entries), "entries": entries }),
                )
            }
        };
        Ok(json!({ "evidence_class": class, "evidence_type": kind, "data": data }))
    }

    fn authorization(&self) -> Vec<(&'static str, String)> {
        self.token.iter().map(|token| ("Authorization", format!("Bearer {}", **token))).collect()
    }

    async fn send(
        &mut self,
        method: Method,
        path: &str,
        data: Value,
    ) -> Result<Response, AgentError> {
        let mut headers = self.authorization();
        headers.push(("Content-Type", "application/vnd.api+json".into()));
        Ok(self
            .verifier
            .send(method, path, &headers, json!({ "data": data }).to_string().into())
            .await?)
    }
}

/// The body of a success, or else the registrar's or the verifier's error.
fn accepted(reply: &Response) -> Result<Value, AgentError> {
    let body = serde_json::from_slice::<Value>(&reply.body);
    let retry_after =
        reply.headers.get("Retry-After").and_then(|value| value.to_str().ok()?.parse().ok());
    match (reply.status, retry_after) {
        (200..300, _) => body.map_err(AgentError::bad_reply),
        (429, Some(seconds)) => Err(AgentError::TooSoon(Duration::from_secs(seconds))),
        (status, _) => {
            let body = body.unwrap_or_default();
            let mut places = ["/errors/0/detail", "/status", "/message"].into_iter();
            let message =
                places.find_map(|place| body.pointer(place)?.as_str()).unwrap_or_default();
            Err(AgentError::Problem { status, code: String::new(), message: message.into() })
        }
    }
}

fn part<T: DeserializeOwned>(document: &Value, pointer: &str) -> Result<T, AgentError> {
    T::deserialize(document.pointer(pointer).unwrap_or(&Value::Null))
        .map_err(|error| AgentError::bad_reply(format!("{pointer}: {error}")))
}
