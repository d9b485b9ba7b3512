//! The only code that touches a stored credential: one actor for each command.
//!
//! A command is one or two [`Step`]s, split where the client must speak. Every
//! front door sends the same steps, so all share one policy and one log.

mod ca;
mod checks;
pub mod commands;
mod compute_pool;
pub mod explain;
mod extensions;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod key_pool;
mod metrics;
mod passphrase;
mod refusal;
mod step;
mod trust_root_cache;
mod voms;

pub use checks::release::{Authorization, Claim};
pub use commands::Commands;
pub use metrics::Metrics;
pub use passphrase::sasl::SaslRound;
pub use refusal::Refusal;
pub use step::Step;
pub use step::call::Call;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;

use crate::audit::Audit;
use crate::base::clock::Timestamp;
use crate::base::text::Text;
use crate::config::Config;
use crate::pki::{Chain, TrustStore, Untrusted, VerifiedChain};
use crate::policy::{Caller, Owner};
use crate::protocol::CredentialId;
use crate::protocol::voms::Vomses;
use crate::services::ocsp::Responders;
use crate::store::{Store, Stored};
use compute_pool::ComputePool;
use key_pool::KeyPool;
use passphrase::key_cache::KeyCache;
use passphrase::throttle::Throttle;
use trust_root_cache::TrustRootCache;
use voms::VoSlots;

const SWEEP_INTERVAL: Duration = Duration::from_secs(300);

/// What an operator can change while the server runs. A step sees one version of it.
#[derive(Clone)]
pub struct Site {
    pub config: Arc<Config>,
    pub trust: Arc<TrustStore>,
    pub vomses: Arc<Vomses>,
    pub ocsp: Arc<Responders>,
}

impl Site {
    /// One that knows no VO.
    pub fn new(config: Arc<Config>, trust: Arc<TrustStore>) -> Self {
        Self { ocsp: Responders::new(&config.ocsp), vomses: Arc::default(), config, trust }
    }

    /// By the trust directory, and then by OCSP.
    pub async fn verify(&self, chain: &Chain, now: Timestamp) -> Result<VerifiedChain, Untrusted> {
        let verified = self.trust.verify(chain, now)?;
        self.ocsp.check(&verified, &self.trust).await.map(|()| verified)
    }
}

/// What the command actors share.
pub struct Repository {
    store: Store,
    audit: Audit,
    metrics: Metrics,
    site: RwLock<Site>,
    work: ComputePool,
    fresh_keys: KeyPool,
    key_cache: KeyCache,
    throttle: Arc<Throttle>,
    vo_slots: VoSlots,
    trust_roots: TrustRootCache,
}

impl Repository {
    /// `key_bits` is the size of the keys that PUT makes.
    pub fn start(store: Store, audit: Audit, site: Site, key_bits: u32) -> io::Result<Arc<Self>> {
        audit.keep_files(site.config.limits.audit_files);
        Ok(Arc::new(Self {
            store,
            audit,
            metrics: Metrics::new(),
            work: ComputePool::start(&site.config.limits)?,
            fresh_keys: KeyPool::start(key_bits, site.config.limits.key_pool_size)?,
            key_cache: KeyCache::new().map_err(io::Error::other)?,
            throttle: Throttle::new(),
            vo_slots: VoSlots::default(),
            site: RwLock::new(site),
            trust_roots: TrustRootCache::default(),
        }))
    }

    /// For the front doors' own state. Credentials are for the commands to touch.
    pub fn store(&self) -> &Store {
        &self.store
    }

    /// Whether `id` could be the start of another credential's. A stranger is not worth the search.
    pub async fn could_mean_another(&self, caller: &Caller, id: &CredentialId) -> bool {
        let start = id.name.as_ref().map_or(&[][..], Text::as_bytes);
        let is_longer =
            |name: &Text| name.as_bytes().strip_prefix(start).is_some_and(|rest| !rest.is_empty());
        let mut found = false;
        let note = |stored: Result<Stored, _>| {
            found |=
                stored.map_or(true, |stored| stored.record.id.name.as_ref().is_some_and(is_longer));
        };
        Owner::of(caller).is_err()
            || self.store.each_credential(Some(&id.username), note).await.is_err()
            || found
    }

    pub fn metrics(&self) -> &Metrics {
        &self.metrics
    }

    pub fn audit(&self) -> &Audit {
        &self.audit
    }

    pub fn site(&self) -> Site {
        self.site.read().clone()
    }

    /// The new trust directory may revoke an open key, and the new config may want none kept.
    pub fn set_site(&self, site: Site) {
        self.audit.keep_files(site.config.limits.audit_files);
        *self.site.write() = site;
        self.close_keys();
    }

    /// For when credentials may have changed by another way than a command.
    pub fn close_keys(&self) {
        self.key_cache.forget_all();
    }

    /// Never ends.
    pub async fn keep_store_swept(self: Arc<Self>) {
        loop {
            tokio::time::sleep(SWEEP_INTERVAL).await;
            if let Err(error) = self.store.sweep(Timestamp::now()).await {
                tracing::warn!("cannot remove what has expired: {error}");
            }
        }
    }

    /// To be called every second or so.
    pub fn tidy(&self) {
        self.key_cache.sweep();
    }
}

#[cfg(test)]
mod tests;
