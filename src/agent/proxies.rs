//! Keeping the configured proxy files fresh, however a request for one is authorised.

use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, io};

use serde::Deserialize;
use serde_json::{Value, json};

use super::{AgentError, read_reply};
use crate::base::clock::Timestamp;
use crate::base::files::{self, AtPath};
use crate::base::schedule::{random_fraction, until_renewal, until_retry};
use crate::client::{Client, Credential, Response};
use crate::config::{AgentConfig, ProxyFile};
use crate::pki::issue::proxy;
use crate::pki::keys::key;
use crate::pki::{Chain, Signer, pem};

pub(super) const ROUTE: &str = "/api/v1/proxies";

pub(super) struct Proxies {
    kept: Vec<ManagedProxy>,
    lifetime: Duration,
    cert_dir: Option<PathBuf>,
}

struct ManagedProxy {
    file: ProxyFile,
    due: Timestamp,
    /// Of the proxy that was last written.
    ends: Timestamp,
    failures: u32,
}

#[derive(Deserialize)]
struct Drawn {
    chain: String,
}

impl Proxies {
    pub fn new(config: &AgentConfig) -> Self {
        let never = Timestamp::default();
        let keep = |file: &ProxyFile| ManagedProxy {
            file: file.clone(),
            due: never,
            ends: never,
            failures: 0,
        };
        Self {
            kept: config.proxies.iter().map(keep).collect(),
            lifetime: config.proxy_lifetime,
            cert_dir: config.cert_dir.clone(),
        }
    }

    pub fn next_due(&self) -> Timestamp {
        self.kept.iter().map(|kept| kept.due).min().unwrap_or(Timestamp::NEVER)
    }

    pub fn make_all_due(&mut self) {
        self.kept.iter_mut().for_each(|kept| kept.due = Timestamp::default());
    }

    /// Draws each that is due or has gone. `post` sends a body to [`ROUTE`], with its proof.
    /// A failure is logged and returned, and leaves the old file in place.
    pub async fn refresh(
        &mut self,
        mut post: impl AsyncFnMut(Value) -> Result<Response, AgentError>,
    ) -> Vec<AgentError> {
        let mut errors = Vec::new();
        for kept in &mut self.kept {
            let has_gone = kept.failures == 0 && !kept.file.path.exists();
            if kept.due > Timestamp::now() && !has_gone {
                continue;
            }
            let drawn = draw(&kept.file, self.lifetime, self.cert_dir.as_deref(), &mut post).await;
            let (path, now) = (kept.file.path.display(), Timestamp::now());
            let wait = match drawn {
                Ok(ends) => {
                    tracing::info!("{path} has a proxy until {ends}");
                    (kept.ends, kept.failures) = (ends, 0);
                    until_renewal(ends.since(now), random_fraction())
                }
                Err(error) => {
                    let wait = until_retry(kept.failures, kept.ends.since(now), random_fraction());
                    tracing::warn!("{path}: {error}; trying again in {} s", wait.as_secs());
                    kept.failures = kept.failures.saturating_add(1);
                    errors.push(error);
                    wait
                }
            };
            kept.due = now + wait;
        }
        errors
    }

    /// One that cannot be deleted does not save the others.
    pub fn delete(&self) -> Vec<AgentError> {
        let delete = |ManagedProxy { file, .. }: &ManagedProxy| match fs::remove_file(&file.path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            outcome => {
                let deleted = outcome.at(&file.path);
                deleted.map(|()| tracing::info!("{} is deleted", file.path.display())).err()
            }
        };
        self.kept.iter().filter_map(delete).map(Into::into).collect()
    }
}

/// Returns the end of the proxy, or of its attributes.
async fn draw(
    file: &ProxyFile,
    lifetime: Duration,
    cert_dir: Option<&Path>,
    post: &mut impl AsyncFnMut(Value) -> Result<Response, AgentError>,
) -> Result<Timestamp, AgentError> {
    // First, so that no proxy is issued that has nowhere to go.
    drop(files::stage_beside(&file.path)?);
    let key = key::generate_rsa(key::RSA_BITS)?;
    let csr = pem::public(pem::CERTIFICATE_REQUEST, [proxy::request(&key)?.as_slice()]);
    let mut body = json!({
        "username": file.username,
        "name": file.name,
        "lifetime": lifetime.as_secs(),
        "csr": csr,
    });
    // Only then, since an older server refuses a field that it does not know.
    if let Some(fields) = body.as_object_mut().filter(|_| !file.voms.names.is_empty()) {
        fields.insert("voms".into(), json!(file.voms.names));
    }
    let Drawn { chain } = read_reply(&post(body).await?)?;
    let signer = Chain::from_pem(chain.as_bytes()).and_then(|chain| {
        chain.check_links()?;
        Signer::new(chain, key)
    });
    let proxy = Credential(signer.map_err(AgentError::bad_reply)?);
    let proxy = Client::for_vos(cert_dir)?.ensure_attributes(proxy, &file.voms).await?;
    proxy.save(&file.path)?;
    Ok(proxy.renew_by())
}
