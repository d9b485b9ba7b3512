//! The life of an enrolled host: heartbeats, orders and fresh proxies, until it is revoked.

use std::time::Duration;

use hyper::Method;
use serde::Deserialize;
use serde_json::{Value, json};
use uuid::Uuid;

use super::state::{AgentIdentity, StateDirectory};
use crate::agent::proxies::{self, Proxies};
use crate::agent::{AgentError, read_reply};
use crate::base::clock::Timestamp;
use crate::base::schedule::{random_fraction, until_retry};
use crate::client::{HttpsClient, Response};
use crate::config::AgentConfig;
use crate::doors::enrolled::{DEVICE_HEADER, Key, OrderKind, SIGNATURE_HEADER};

/// The back-off stops at half of this, so a server that returns is soon heard from.
const PATIENCE: Duration = Duration::from_secs(60);
const SHORTEST_WAIT: Duration = Duration::from_secs(1);

pub struct Worker {
    pub(super) https: HttpsClient,
    pub(super) identity: AgentIdentity,
    pub(super) interval: Duration,
    state: StateDirectory,
    proxies: Proxies,
    has_sent_facts: bool,
}

#[derive(Deserialize)]
struct HeartbeatReply {
    #[serde(default)]
    exec: Vec<Exec>,
}

#[derive(Deserialize)]
struct Exec {
    cmd_id: Value,
    script: Value,
}

impl Worker {
    pub fn new(config: &AgentConfig) -> Result<Self, AgentError> {
        let https = HttpsClient::to(&config.host, config.port, config.cert_dir.as_deref(), None)?;
        let (state, identity) = StateDirectory::open(config)?;
        Ok(Self {
            https,
            identity,
            interval: config.heartbeat_interval,
            state,
            proxies: Proxies::new(config),
            has_sent_facts: false,
        })
    }

    pub fn id(&self) -> Uuid {
        self.identity.id
    }

    /// For `--enrol`. A host that has enrolled before asks whether that still holds.
    pub async fn enrol_or_confirm(&mut self) -> Result<Progress, AgentError> {
        let has_enrolled = self.identity.signing_key.is_some();
        let progress = self.enrol().await?;
        if has_enrolled && matches!(progress, Progress::Enrolled) {
            self.send_facts().await?;
        }
        Ok(progress)
    }

    /// Ends only when the host is revoked, or is refused before it was ever enrolled.
    pub async fn run(mut self) -> AgentError {
        let mut failures = 0_u32;
        loop {
            let wait = match self.turn().await {
                Ok(wait) => {
                    if std::mem::take(&mut failures) > 0 {
                        tracing::info!("in touch with the server again");
                    }
                    wait
                }
                Err(AgentError::Revoked) => {
                    return self.proxies.delete().pop().unwrap_or(AgentError::Revoked);
                }
                // At the start, a mistake should be seen and not retried out of sight.
                Err(error @ AgentError::NotRegistered { .. })
                    if self.identity.signing_key.is_none() =>
                {
                    return error;
                }
                Err(error) => {
                    let wait = match &error {
                        AgentError::NotRegistered { wait, .. } => {
                            self.delete_proxies_if_unknown();
                            *wait
                        }
                        _ => until_retry(failures, PATIENCE, random_fraction()),
                    };
                    failures = failures.saturating_add(1);
                    tracing::warn!("{error}; trying again in {} s", wait.as_secs());
                    wait
                }
            };
            tokio::time::sleep(wait.max(SHORTEST_WAIT)).await;
        }
    }

    /// A host that was removed, and whose token is refused too, is as good as revoked.
    fn delete_proxies_if_unknown(&self) {
        if self.identity.registration.is_none() {
            self.proxies.delete().iter().for_each(|error| tracing::warn!("{error}"));
        }
    }

    /// Returns the time until the next.
    async fn turn(&mut self) -> Result<Duration, AgentError> {
        // A host that can sign carries on doing so while its registration is in trouble.
        let can_sign = self.identity.signing_key.is_some() && self.identity.next_key.is_none();
        if !can_sign && let Some(wait) = self.wait_for_approval().await? {
            return Ok(wait);
        }
        let HeartbeatReply { exec } = match self.post("/api/heartbeat", json!({})).await {
            Err(error) if error.has_code("expired") || error.has_code("bad_proof") => {
                return self.recover(error).await;
            }
            heartbeat_reply => heartbeat_reply?,
        };
        for order in exec {
            self.obey(order).await?;
        }
        self.refresh().await?;
        match self.maintain().await {
            Err(AgentError::Revoked) => return Err(AgentError::Revoked),
            Err(error) => tracing::warn!("{error}"),
            Ok(()) => {}
        }
        let next_proxy = self.proxies.next_due().since(Timestamp::now());
        Ok(if self.identity.has_dropped { self.interval } else { self.interval.min(next_proxy) })
    }

    async fn wait_for_approval(&mut self) -> Result<Option<Duration>, AgentError> {
        let Progress::Waiting(wait) = self.enrol().await? else { return Ok(None) };
        tracing::info!("{} waits for an admin's approval", self.identity.id);
        Ok(Some(wait))
    }

    /// The registration has ended, or an admin has reset the key or removed the host.
    async fn recover(&mut self, error: AgentError) -> Result<Duration, AgentError> {
        if error.has_code("expired") {
            self.identity.registration = None;
        }
        if let Some(wait) = self.wait_for_approval().await? {
            return Ok(wait);
        }
        self.change_key().await?;
        self.has_sent_facts = false;
        Err(error)
    }

    async fn send_facts(&mut self) -> Result<(), AgentError> {
        self.post::<Value>("/api/sysinfo", facts()).await?;
        self.has_sent_facts = true;
        Ok(())
    }

    async fn maintain(&mut self) -> Result<(), AgentError> {
        if !self.has_sent_facts {
            self.send_facts().await?;
        }
        self.enrol().await?;
        self.renew_if_due().await
    }

    /// Returns the failures, which are logged already. Only a revocation is an error.
    async fn refresh(&mut self) -> Result<Vec<AgentError>, AgentError> {
        let Self { https, identity, proxies, .. } = self;
        if identity.has_dropped {
            return Ok(Vec::new());
        }
        let post = async |body| signed(https, identity, proxies::ROUTE, body).await;
        let errors = proxies.refresh(post).await;
        if errors.iter().any(|error| matches!(error, AgentError::Revoked)) {
            Err(AgentError::Revoked)
        } else {
            Ok(errors)
        }
    }

    async fn obey(&mut self, Exec { cmd_id, script }: Exec) -> Result<(), AgentError> {
        let errors = match serde_json::from_value::<OrderKind>(script) {
            Ok(order) => {
                tracing::info!("ordered to {}", order.name());
                self.identity.has_dropped = order == OrderKind::Drop;
                self.proxies.make_all_due();
                let unsaved = self.save().err();
                let errors = match order {
                    OrderKind::Renew => self.refresh().await?,
                    OrderKind::Drop => self.proxies.delete(),
                };
                errors.into_iter().chain(unsaved).map(|error| error.to_string()).collect()
            }
            Err(_) => vec!["the only orders are renew and drop".to_owned()],
        };
        let stderr: String = errors.join("\n").chars().take(1024).collect();
        let result =
            json!({ "cmd_id": cmd_id, "exit_code": errors.len().min(1), "stderr": stderr });
        self.post::<Value>("/api/agent/exec-result", result).await.map(drop)
    }

    async fn post<T: serde::de::DeserializeOwned>(
        &mut self,
        path: &str,
        mut body: Value,
    ) -> Result<T, AgentError> {
        // Equal requests within a second would look like a replay.
        if let Some(fields) = body.as_object_mut() {
            fields.insert("nonce".into(), json!(Key::random_block()?));
        }
        read_reply(&signed(&mut self.https, &self.identity, path, body).await?)
    }

    pub(super) fn save(&self) -> Result<(), AgentError> {
        Ok(self.state.save(&self.identity)?)
    }
}

async fn signed(
    https: &mut HttpsClient,
    identity: &AgentIdentity,
    path: &str,
    mut body: Value,
) -> Result<Response, AgentError> {
    if let Some(fields) = body.as_object_mut() {
        fields.insert("id".into(), json!(identity.id));
    }
    let key = identity.signing_key.as_ref();
    let key = key.ok_or_else(|| AgentError::Setup("this host is not enrolled".into()))?;
    let body = body.to_string().into_bytes();
    let signature = key.header(path, Timestamp::now(), &body)?;
    let headers = [(DEVICE_HEADER, identity.id.to_string()), (SIGNATURE_HEADER, signature)];
    Ok(https.send(Method::POST, path, &headers, body).await?)
}

fn facts() -> Value {
    let system = nix::sys::utsname::uname().ok();
    let fact = |read: fn(&nix::sys::utsname::UtsName) -> &std::ffi::OsStr| {
        system.as_ref().map(|system| read(system).to_string_lossy().into_owned())
    };
    json!({
        "hostname": fact(|system| system.nodename()),
        "os": fact(|system| system.sysname()),
        "kernel": fact(|system| system.release()),
        "arch": fact(|system| system.machine()),
        "cpus": std::thread::available_parallelism().ok(),
        "version": env!("CARGO_PKG_VERSION"),
    })
}

pub enum Progress {
    Enrolled,
    /// For an admin's approval. Ask again after this long.
    Waiting(Duration),
}
