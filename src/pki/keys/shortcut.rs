//! A quicker way from a passphrase to a key that is under our scrypt.
//!
//! The stored form has to be one that MyProxy opens, and no scrypt at that cost is quick. So the key
//! that scrypt gives is also kept apart, encrypted under Argon2id of the same passphrase. Argon2id
//! needs more memory for a guess, and less time from one who guesses right.

use argon2_rust::params::Memory;
use argon2_rust::{Algorithm, Argon2, Params, Version};
use chacha20poly1305::aead::{Aead, KeyInit, Payload};
use chacha20poly1305::{ChaCha20Poly1305, Nonce};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::base::secret::Secret;
use crate::pki::PkiError;

/// OWASP's least for Argon2id.
const MEMORY_KIB: u32 = 19 * 1024;
const PASSES: u32 = 2;

const REFUSED: PkiError = PkiError::UnsupportedKey("Argon2 has no memory to run in");

/// These fields are stored, in this order.
#[derive(Clone, Serialize, Deserialize)]
pub struct Shortcut {
    /// SHA-256 of the encrypted key that it opens.
    pub(super) key_digest: [u8; 32],
    salt: [u8; 16],
    sealed: Vec<u8>,
}

impl Shortcut {
    pub(super) fn scrypt_key(&self, passphrase: &Secret) -> Result<Secret, PkiError> {
        let cipher = Wrapping::derive(passphrase, self.salt)?.cipher();
        let sealed = Payload { msg: &self.sealed, aad: &self.key_digest };
        let opened = cipher.decrypt(&Nonce::default(), sealed);
        opened.map(Secret::from).map_err(|_| PkiError::WrongPassphrase)
    }
}

/// The slow half of making a shortcut, which need not wait for scrypt.
pub(super) struct Wrapping {
    salt: [u8; 16],
    key: Zeroizing<[u8; 32]>,
}

impl Wrapping {
    pub fn new(passphrase: &Secret) -> Result<Self, PkiError> {
        let mut salt = [0; 16];
        openssl::rand::rand_bytes(&mut salt)?;
        Self::derive(passphrase, salt)
    }

    /// This crate has vector code, and takes a third less time than RustCrypto's.
    fn derive(passphrase: &Secret, salt: [u8; 16]) -> Result<Self, PkiError> {
        let cost = Params::builder().memory(Memory::kib(MEMORY_KIB.into())).passes(PASSES).lanes(1);
        let argon2 =
            Argon2::new(Algorithm::Argon2id, Version::V0x13, cost.build().or(Err(REFUSED))?);
        let mut key = Zeroizing::new([0; 32]);
        argon2.hash_into(passphrase.expose(), &salt, &mut *key).or(Err(REFUSED))?;
        Ok(Self { salt, key })
    }

    /// It is used up, so its key encrypts only once and the nonce can be fixed.
    pub fn wrap(self, key_digest: [u8; 32], scrypt_key: &Secret) -> Result<Shortcut, PkiError> {
        let plain = Payload { msg: scrypt_key.expose(), aad: &key_digest };
        let sealed = self.cipher().encrypt(&Nonce::default(), plain).or(Err(REFUSED))?;
        Ok(Shortcut { key_digest, salt: self.salt, sealed })
    }

    fn cipher(&self) -> ChaCha20Poly1305 {
        ChaCha20Poly1305::new((&*self.key).into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_second_implementation_derives_the_same_key_at_owasps_cost() {
        let cost = argon2::Params::new(19_456, 2, 1, None).unwrap();
        let theirs = argon2::Argon2::new(argon2::Algorithm::Argon2id, argon2::Version::V0x13, cost);
        for passphrase in ["correct horse", &"é".repeat(512)] {
            let (ours, mut key) = (Wrapping::new(&passphrase.into()).unwrap(), [0; 32]);
            theirs.hash_password_into(passphrase.as_bytes(), &ours.salt, &mut key).unwrap();
            assert_eq!(*ours.key, key);
        }
    }

    #[test]
    fn it_opens_only_for_its_passphrase_and_its_key() {
        let wrapping = Wrapping::new(&"correct".into()).unwrap();
        let shortcut = wrapping.wrap([1; 32], &"derived".into()).unwrap();
        assert_eq!(shortcut.scrypt_key(&"correct".into()).unwrap(), "derived".into());
        assert!(shortcut.scrypt_key(&"wrong".into()).is_err());
        assert!(
            Shortcut { key_digest: [2; 32], ..shortcut }.scrypt_key(&"correct".into()).is_err()
        );
    }
}
