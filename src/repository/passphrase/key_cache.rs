//! Keys that were opened a moment ago, so that the next request need not derive again.
//!
//! An entry serves only the very revision of the record that it was opened from,
//! and only the passphrase that opened it. It replaces no other check.

use std::num::NonZeroUsize;
use std::time::Duration;

use hmac::{Hmac, KeyInit, Mac};
use lru::LruCache;
use parking_lot::Mutex;
use sha2::Sha256;
use tokio::time::Instant;

use crate::base::secret::Secret;
use crate::pki::{OpenKey, PkiError, Signer};
use crate::protocol::CredentialId;
use crate::store::{Revision, Stored};

/// An entry holds no chain, so even the largest key and names take under 32 KiB.
const CAPACITY: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

pub(in crate::repository) struct KeyCache {
    /// Under a key that is made at start and never leaves memory.
    hash: Hmac<Sha256>,
    entries: Mutex<LruCache<CredentialId, Entry>>,
}

struct Entry {
    revision: Revision,
    passphrase_hash: Secret,
    key: OpenKey,
    /// Use does not extend it.
    ends: Instant,
}

impl KeyCache {
    pub fn new() -> Result<Self, PkiError> {
        let mut key = zeroize::Zeroizing::new([0; 64]);
        openssl::rand::rand_priv_bytes(&mut *key)?;
        Ok(Self { hash: Hmac::new((&*key).into()), entries: LruCache::new(CAPACITY).into() })
    }

    pub fn get(&self, stored: &Stored, passphrase: &Secret) -> Option<Signer> {
        let offered = self.hash_of(stored, passphrase);
        let mut entries = self.entries.lock();
        let entry = entries.get(&stored.record.id)?;
        if entry.revision != stored.revision || entry.ends <= Instant::now() {
            entries.pop(&stored.record.id);
            return None;
        }
        entry
            .key
            .with_chain(stored.record.credential.chain())
            .filter(|_| entry.passphrase_hash == offered)
    }

    pub fn keep(&self, stored: &Stored, passphrase: &Secret, signer: &Signer, lifetime: Duration) {
        let entry = Entry {
            revision: stored.revision.clone(),
            passphrase_hash: self.hash_of(stored, passphrase),
            key: signer.without_chain(),
            ends: Instant::now() + lifetime,
        };
        if !lifetime.is_zero() {
            self.entries.lock().put(stored.record.id.clone(), entry);
        }
    }

    pub fn holds(&self, id: &CredentialId) -> bool {
        self.entries.lock().contains(id)
    }

    pub fn forget(&self, id: &CredentialId) {
        self.entries.lock().pop(id);
    }

    pub fn forget_all(&self) {
        self.entries.lock().clear();
    }

    /// An ended entry never serves. This also takes its key out of memory.
    pub fn sweep(&self) {
        let (mut entries, now) = (self.entries.lock(), Instant::now());
        let ended: Vec<_> = entries
            .iter()
            .filter(|(_, entry)| entry.ends <= now)
            .map(|(id, _)| id.clone())
            .collect();
        for id in ended {
            entries.pop(&id);
        }
    }

    /// With the revision in it, equal passphrases do not show as equal.
    fn hash_of(&self, stored: &Stored, passphrase: &Secret) -> Secret {
        let checked = if stored.record.has_passphrase() { passphrase.expose() } else { &[] };
        let hash = self.hash.clone().chain_update(stored.revision.as_bytes()).chain_update(checked);
        hash.finalize().into_bytes().as_slice().into()
    }
}
