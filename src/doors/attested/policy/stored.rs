//! Stored policies. Each is filed under its own hash, so nodes share it, and a server parses it once.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::base::cache;
use crate::doors::attested::NodePolicy;
use crate::doors::attested::error::AttestationError;
use crate::store::{Document, Store, StoreError};
use crate::tpm::Digest;

/// About 200,000 files in an allow-list.
pub(super) const MAX_POLICY_BYTES: usize = 32 << 20;
/// Counted as JSON. Parsed, they take about twice that.
const CACHE_BYTES: usize = 128 << 20;

/// The policy's JSON, as it was hashed.
#[derive(Serialize, Deserialize)]
pub struct Stored(pub String);

impl Document for Stored {
    const KIND: &'static str = "tpm policy";
}

impl Stored {
    pub fn new(policy: &NodePolicy) -> Result<(Digest, Self), AttestationError> {
        let unfit = |cause| AttestationError::Malformed(format!("the policy is refused: {cause}"));
        policy.check().map_err(unfit)?;
        let json = serde_json::to_string(policy).map_err(|error| unfit(error.to_string()))?;
        if json.len() > MAX_POLICY_BYTES {
            return Err(unfit(format!("it is larger than {} MiB", MAX_POLICY_BYTES >> 20)));
        }
        Ok((Digest::of(json.as_bytes()), Self(json)))
    }

    pub async fn keep(&self, store: &Store, Digest(hash): Digest) -> Result<(), StoreError> {
        let keep = |stored: &mut Option<Self>| {
            stored.get_or_insert_with(|| Self(self.0.clone()));
            Ok(())
        };
        store.update_document(hash, keep).await
    }

    pub async fn read(store: &Store, hash: Digest) -> Result<(NodePolicy, usize), StoreError> {
        let damaged = move || StoreError::Damaged(format!("the attestation policy {hash}"));
        let Self(json) = store.document(hash.0).await?.ok_or_else(damaged)?;
        let parse = move || Some((NodePolicy::parse(json.as_bytes()).ok()?, json.len()));
        crate::base::fair::off_thread(parse).await.ok().flatten().ok_or_else(damaged)
    }
}

pub struct Cache {
    parsed: cache::Cache<Digest, Arc<NodePolicy>>,
    /// After a start, a fleet that shares a large policy asks for it all at once.
    loading: tokio::sync::Mutex<()>,
}

impl Default for Cache {
    fn default() -> Self {
        Self { parsed: cache::Cache::new(CACHE_BYTES), loading: Default::default() }
    }
}

impl Cache {
    pub async fn get(&self, store: &Store, hash: Digest) -> Result<Arc<NodePolicy>, StoreError> {
        if let Some(policy) = self.parsed.get(&hash) {
            return Ok(policy);
        }
        let _turn = self.loading.lock().await;
        if let Some(policy) = self.parsed.get(&hash) {
            return Ok(policy);
        }
        let (policy, size) = Stored::read(store, hash).await?;
        let policy = Arc::new(policy);
        self.parsed.put(hash, Arc::clone(&policy), size);
        Ok(policy)
    }
}
