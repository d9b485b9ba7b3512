//! scrypt, by whichever of two implementations is quicker on this processor.
//!
//! The crate's SSE2 code wins on some and OpenSSL's plain code on others, by a third either way.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::base::secret::Secret;
use crate::pki::PkiError;

/// The first few derivations are shared between them, and each one's best time counts.
const TRIALS: u32 = 3;
const MAX_MEMORY: u64 = 32 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Cost {
    pub n: u64,
    pub r: u32,
    pub p: u32,
}

type Implementation = fn(&[u8], &[u8], Cost, &mut [u8]) -> Option<()>;

const BY_OPENSSL: Implementation = |passphrase, salt, Cost { n, r, p }, key| {
    openssl::pkcs5::scrypt(passphrase, salt, n, r.into(), p.into(), MAX_MEMORY, key).ok()
};

const IMPLEMENTATIONS: [Implementation; 2] = [
    #[cfg(feature = "server")]
    |passphrase, salt, Cost { n, r, p }, key| {
        let cost = ::scrypt::Params::new(n.ilog2() as u8, r, p).ok()?;
        ::scrypt::scrypt(passphrase, salt, &cost, key).ok()
    },
    // A client derives too few keys for the choice to matter.
    #[cfg(not(feature = "server"))]
    BY_OPENSSL,
    BY_OPENSSL,
];

/// A key of 32 bytes.
pub(in crate::pki) fn derive(
    passphrase: &Secret,
    salt: &[u8],
    cost: Cost,
) -> Result<Secret, PkiError> {
    /// For each implementation, its trials so far and its best time.
    static SCORES: Mutex<[(u32, Duration); 2]> = Mutex::new([(0, Duration::MAX); 2]);

    let ([first, second], [by_crate, by_openssl]) = (*SCORES.lock(), IMPLEMENTATIONS);
    let (place, implementation) = if first <= second { (0, by_crate) } else { (1, by_openssl) };
    let (mut key, began) = (Secret::zeroed(32), Instant::now());
    implementation(passphrase.expose(), salt, cost, key.expose_mut())
        .ok_or(PkiError::UnsupportedKey("scrypt refused its parameters"))?;
    if let Some((trials, best)) = SCORES.lock().get_mut(place) {
        (*trials, *best) = (TRIALS.min(*trials + 1), began.elapsed().min(*best));
    }
    Ok(key)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_give_the_vector_of_rfc_7914() {
        for implementation in IMPLEMENTATIONS {
            let (mut key, cost) = ([0; 8], Cost { n: 1 << 14, r: 8, p: 1 });
            implementation(b"pleaseletmein", b"SodiumChloride", cost, &mut key).unwrap();
            assert_eq!(hex::encode(key), "7023bdcb3afd7348");
        }
    }
}
