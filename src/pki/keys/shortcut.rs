//! A quicker way from a passphrase to a key that is under our scrypt.
//!
//! The stored form has to be one that MyProxy opens, and no scrypt at that cost is quick. So the key
//! that scrypt gives is also kept apart, encrypted under Argon2id of the same passphrase. Argon2id
//! needs more memory for a guess, and less time from one who guesses right.

use argon2_rust::params::Memory;
use argon2_rust::{Algorithm, Argon2, Params, Version};
use chacha20poly1305::aead::{Aead, KeyInit, Payload};
use chacha20poly1305::{ChaCha20Poly1305, Nonce};
use zeroize::Zeroizing;

use super::credential::{Credential, Signer};
use super::key;
use crate::base::secret::Secret;
use crate::pki::{PkiError, Shortcut};

/// OWASP's least for Argon2id.
const MEMORY_KIB: u32 = 19 * 1024;
const PASSES: u32 = 2;

const REFUSED: PkiError = PkiError::UnsupportedKey("Argon2 has no memory to run in");

impl Credential {
    pub fn shortcut(&self) -> Option<&Shortcut> {
        self.shortcut.as_ref()
    }

    pub fn can_have_shortcut(&self) -> bool {
        self.key.our_envelope().is_some()
    }

    /// Opens it by `known`, if that is its own. Otherwise also returns a shortcut for next time.
    pub fn open_by(
        &self,
        passphrase: &Secret,
        known: Option<Shortcut>,
    ) -> Result<(Signer, Option<Shortcut>), PkiError> {
        let Some(envelope) = self.key.our_envelope() else {
            return Ok((self.open(passphrase)?, None));
        };
        let digest = self.key.digest();
        let known = known.filter(|known| known.key_digest == digest);
        let scrypt_key = match &known {
            Some(known) => known.scrypt_key(passphrase)?,
            None => envelope.scrypt_key(passphrase).ok_or(PkiError::WrongPassphrase)?,
        };
        let key = envelope.decrypt_with(&scrypt_key).as_ref().and_then(key::decode);
        let signer = Signer::proved(self.chain.clone(), key.ok_or(PkiError::WrongPassphrase)??)?;
        let made = known.is_none().then(|| Wrapping::new(passphrase)?.wrap(digest, &scrypt_key));
        Ok((signer, made.transpose()?))
    }
}

impl Signer {
    /// As [`Signer::pack`], with a shortcut.
    pub fn pack_for_storing(&self, passphrase: &Secret) -> Result<Credential, PkiError> {
        let wrapping = || (!passphrase.is_empty()).then(|| Wrapping::new(passphrase));
        // Side by side, since a client is waiting for both.
        let (packed, wrapping) = std::thread::scope(|threads| {
            let beside = std::thread::Builder::new().spawn_scoped(threads, wrapping);
            let packed = key::to_pem_and_scrypt_key(self.key(), passphrase);
            (packed, beside.ok().and_then(|thread| thread.join().ok()?))
        });
        let (key_pem, scrypt_key) = packed?;
        let packed = Credential::assemble(self.chain(), key_pem.expose())?;
        let wrap =
            |(wrapping, key): (Result<Wrapping, _>, _)| wrapping?.wrap(packed.key.digest(), &key);
        let shortcut = wrapping.zip(scrypt_key).map(wrap);
        Ok(Credential { shortcut: shortcut.transpose()?, ..packed })
    }
}

impl Shortcut {
    fn scrypt_key(&self, passphrase: &Secret) -> Result<Secret, PkiError> {
        let cipher = Wrapping::derive(passphrase, self.salt)?.cipher();
        let sealed = Payload { msg: &self.sealed, aad: &self.key_digest };
        let opened = cipher.decrypt(&Nonce::default(), sealed);
        opened.map(Secret::from).map_err(|_| PkiError::WrongPassphrase)
    }
}

/// The slow half of making a shortcut, which need not wait for scrypt.
struct Wrapping {
    salt: [u8; 16],
    key: Zeroizing<[u8; 32]>,
}

impl Wrapping {
    fn new(passphrase: &Secret) -> Result<Self, PkiError> {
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
    fn wrap(self, key_digest: [u8; 32], scrypt_key: &Secret) -> Result<Shortcut, PkiError> {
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
