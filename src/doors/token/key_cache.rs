//! Issuers' keys, and when they are fetched again. The times are those of WLCG's profile.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use jsonwebtoken::jwk::Jwk;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::claims::TokenError;
use crate::base::clock::Timestamp;
use crate::config::TokenIssuer;
use crate::services::issuer;
use crate::store::{Document, Store};

const HOUR: u64 = 3600;
const REFRESH_IN_BACKGROUND: Duration = Duration::from_secs(HOUR);
const REFRESH_BEFORE_USE: Duration = Duration::from_secs(6 * HOUR);
/// How long an issuer may be down.
const EXPIRY: Duration = Duration::from_secs(48 * HOUR);
/// Anybody can make up a `kid`, so an issuer is asked at most twice in this time.
const WINDOW: Duration = Duration::from_secs(60);

/// Also kept in the store, for a server that starts during an outage.
#[derive(Serialize, Deserialize)]
pub(super) struct Fetched {
    pub keys: Vec<Jwk>,
    at: Timestamp,
}

impl Document for Fetched {
    const KIND: &'static str = "token keys";

    fn expires(&self) -> Timestamp {
        self.at + EXPIRY
    }
}

pub(super) struct KeyCache {
    store: Store,
    issuers: Mutex<HashMap<[u8; 32], Arc<Issuer>>>,
}

struct Issuer {
    known: Mutex<Option<Arc<Fetched>>>,
    /// Held during a fetch, so that one serves all who wait.
    attempts: tokio::sync::Mutex<Attempts>,
}

#[derive(Default)]
struct Attempts {
    /// When the last two ended, the later one last.
    ended: [Option<Instant>; 2],
    failure: String,
}

impl Issuer {
    fn keys_younger_than(&self, age: Duration, now: Timestamp) -> Option<Arc<Fetched>> {
        self.known.lock().clone().filter(|known| now < known.at + age)
    }
}

/// Keys that came under other CAs do not count.
fn fingerprint(config: &TokenIssuer) -> [u8; 32] {
    let mut hash = openssl::sha::Sha256::new();
    hash.update(config.url.as_bytes());
    config.roots.iter().flatten().for_each(|root| hash.update(root.der()));
    hash.finish()
}

impl KeyCache {
    pub fn new(store: Store) -> Self {
        Self { store, issuers: Mutex::default() }
    }

    async fn issuer(&self, config: &TokenIssuer) -> Arc<Issuer> {
        let name = fingerprint(config);
        if let Some(issuer) = self.issuers.lock().get(&name) {
            return Arc::clone(issuer);
        }
        let stored = self.store.document(name).await.ok().flatten().map(Arc::new);
        let new = || Issuer { known: stored.into(), attempts: Default::default() }.into();
        Arc::clone(self.issuers.lock().entry(name).or_insert_with(new))
    }

    /// The issuer's keys, fetched again if they are old or lack this one.
    pub async fn with_key(
        &self,
        config: &TokenIssuer,
        id: &str,
        now: Timestamp,
    ) -> Result<Arc<Fetched>, TokenError> {
        let issuer = self.issuer(config).await;
        let has_it = |set: &Arc<Fetched>| {
            set.keys.iter().any(|key| key.common.key_id.as_deref() == Some(id))
        };
        if let Some(keys) = issuer.keys_younger_than(REFRESH_BEFORE_USE, now).filter(has_it) {
            return Ok(keys);
        }
        let cause = self.refresh(config, &issuer, now).await;
        let down = || TokenError::IssuerDown { name: config.name.clone(), cause };
        issuer.keys_younger_than(EXPIRY, now).ok_or_else(down)
    }

    /// Also forgets the issuers that are no longer listed.
    pub async fn refresh_all(&self, listed: &[TokenIssuer], now: Timestamp) {
        let wanted: Vec<_> = listed.iter().map(fingerprint).collect();
        self.issuers.lock().retain(|fingerprint, _| wanted.contains(fingerprint));
        for config in listed {
            let issuer = self.issuer(config).await;
            if issuer.keys_younger_than(REFRESH_IN_BACKGROUND, now).is_none() {
                self.refresh(config, &issuer, now).await;
            }
        }
    }

    /// Returns why the last fetch that failed did so.
    async fn refresh(&self, config: &TokenIssuer, issuer: &Issuer, now: Timestamp) -> String {
        let (asked, name) = (Instant::now(), &config.name);
        let mut attempts = issuer.attempts.lock().await;
        let [earlier, last] = attempts.ended;
        if last > Some(asked) || earlier.is_some_and(|earlier| earlier.elapsed() < WINDOW) {
            return attempts.failure.clone();
        }
        // Now too, since a caller that hangs up ends the fetch.
        attempts.ended = [last, Some(asked)];
        match issuer::keys(config).await {
            Ok(keys) => {
                let fetched = Fetched { keys, at: now };
                if let Err(error) = self.store.put_document(fingerprint(config), &fetched).await {
                    tracing::warn!("the keys of the issuer {name} are not stored: {error}");
                }
                *issuer.known.lock() = Some(Arc::new(fetched));
            }
            Err(cause) => {
                tracing::warn!("the keys of the issuer {name} cannot be fetched: {cause}");
                attempts.failure = cause;
            }
        }
        attempts.ended = [last, Some(Instant::now())];
        attempts.failure.clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::StorageDirectory;

    #[tokio::test]
    async fn keys_outlast_an_outage_for_two_days_and_no_longer() {
        let directory = tempfile::tempdir().unwrap();
        let store =
            StorageDirectory::new(&directory.path().join("store"), None).open().await.unwrap();
        let down = TokenIssuer {
            name: "lab".into(),
            url: "https://127.0.0.1:1".into(),
            roots: Some(Vec::new()),
        };
        let at = Timestamp::now();
        store.put_document(fingerprint(&down), &Fetched { keys: Vec::new(), at }).await.unwrap();
        let cache = KeyCache::new(store);
        for (hours, is_usable) in [(0, true), (47, true), (48, false)] {
            let keys = cache.with_key(&down, "a", at + Duration::from_secs(hours * HOUR)).await;
            assert_eq!(keys.is_ok(), is_usable, "{hours}");
        }
    }
}
