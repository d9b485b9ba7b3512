//! The crypt(3) hash that early MyProxy servers kept beside an unencrypted key.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::base::secret::Secret;
use crate::base::text::Text;

/// MyProxy never compared a shorter passphrase with the hash.
const MIN_PASSPHRASE: usize = 6;

/// Traditional DES, which reads only a passphrase's first eight bytes. Never made anew.
#[derive(Clone, Serialize, Deserialize)]
#[serde(transparent)]
pub struct CryptHash(pub(in crate::store) Text);

impl CryptHash {
    pub(in crate::store) fn admits(&self, passphrase: &Secret) -> bool {
        passphrase.len() >= MIN_PASSPHRASE
            && !passphrase.expose().contains(&0)
            && self.of(passphrase.expose()).is_some_and(|hash| hash == self.0.as_bytes().into())
    }

    /// If not, no passphrase matches it.
    pub(in crate::store) fn is_well_formed(&self) -> bool {
        self.of(b"").is_some_and(|hash| hash.len() == self.0.as_bytes().len())
    }

    fn of(&self, passphrase: &[u8]) -> Option<Secret> {
        let salt = self.0.as_bytes().get(..2).filter(|salt| {
            salt.iter().all(|byte| byte.is_ascii_alphanumeric() || b"./".contains(byte))
        })?;
        #[expect(deprecated, reason = "it only checks hashes that already exist")]
        let hash = pwhash::unix_crypt::hash_with(str::from_utf8(salt).ok()?, passphrase);
        hash.ok().map(Secret::from)
    }
}

impl fmt::Debug for CryptHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("CryptHash(..)")
    }
}
