//! A quicker way from a passphrase to a key that is under our scrypt.
//!
//! The stored form has to be one that MyProxy opens, and no scrypt at that cost is quick. So the key
//! that scrypt gives is also kept apart, encrypted under Argon2id of the same passphrase. Argon2id
//! needs more memory for a guess, and less time from one who guesses right.

use std::cell::RefCell;

use argon2::{Algorithm, Argon2, Block, Params, Version};
use chacha20poly1305::aead::{Aead, KeyInit};
use chacha20poly1305::{ChaCha20Poly1305, Nonce};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::PkiError;
use crate::secret::Secret;

/// OWASP's least for Argon2id.
const MEMORY_KIB: u32 = 19 * 1024;
const PASSES: u32 = 2;

/// These field names are stored.
#[derive(Clone, Serialize, Deserialize)]
pub struct Shortcut {
    /// SHA-256 of the encrypted key that it opens.
    pub(super) key_digest: [u8; 32],
    salt: [u8; 16],
    sealed: Vec<u8>,
}

impl Shortcut {
    pub(super) fn new(
        key_digest: [u8; 32],
        scrypt_key: &Secret,
        passphrase: &Secret,
    ) -> Result<Self, PkiError> {
        let mut salt = [0; 16];
        openssl::rand::rand_bytes(&mut salt)?;
        let sealed = cipher(passphrase, &salt, &key_digest)
            .and_then(|cipher| cipher.encrypt(&Nonce::default(), scrypt_key.expose()).ok());
        let sealed = sealed.ok_or(PkiError::UnsupportedKey("Argon2 refused its parameters"))?;
        Ok(Self { key_digest, salt, sealed })
    }

    /// `None` for a wrong passphrase.
    pub(super) fn scrypt_key(&self, passphrase: &Secret) -> Option<Secret> {
        let cipher = cipher(passphrase, &self.salt, &self.key_digest)?;
        cipher.decrypt(&Nonce::default(), self.sealed.as_slice()).ok().map(Secret::from)
    }
}

/// The salt is new each time, so the key encrypts only once and the nonce can be fixed.
fn cipher(passphrase: &Secret, salt: &[u8], key_digest: &[u8]) -> Option<ChaCha20Poly1305> {
    // Kept, since the kernel takes half as long to hand it out as Argon2 takes to fill it.
    thread_local!(static MEMORY: RefCell<Vec<Block>> = RefCell::default());

    let params = Params::new(MEMORY_KIB, PASSES, 1, None).ok()?;
    let (mut key, salt) = (Zeroizing::new([0; 32]), [salt, key_digest].concat());
    MEMORY.with_borrow_mut(|memory| {
        memory.resize(params.block_count(), Block::default());
        let argon2 = Argon2::new(Algorithm::Argon2id, Version::V0x13, params);
        let hashed = argon2.hash_password_into_with_memory(
            passphrase.expose(),
            &salt,
            &mut *key,
            &mut *memory,
        );
        // The last block would give the key.
        memory.fill(Block::default());
        hashed.ok()
    })?;
    Some(ChaCha20Poly1305::new((&*key).into()))
}
