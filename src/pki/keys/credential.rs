//! A chain with its private key: packed as PEM, or opened and ready to sign.

use std::fmt;

use openssl::hash::MessageDigest;
use openssl::sign::Verifier;

use super::key::{self, PackedKey, PrivateKey};
use super::shortcut::Wrapping;
use crate::base::secret::Secret;
use crate::pki::{Chain, PkiError, Shortcut, pem};

/// PEM text holding a chain and one private key, which may be encrypted.
pub struct Credential {
    pem: Secret,
    chain: Chain,
    key: PackedKey,
    /// Only on one that has just been packed for storing.
    shortcut: Option<Shortcut>,
}

impl Credential {
    /// The first certificate in `pem` is the key's.
    pub fn from_pem(pem: Secret) -> Result<Self, PkiError> {
        let chain = Chain::from_pem(pem.expose())?;
        let key = PackedKey::find(pem.expose())?;
        Ok(Self { pem, chain, key, shortcut: None })
    }

    /// Writes the grid's usual layout: certificate, key, rest of the chain.
    /// The key in `key_pem` stays as encrypted as it is.
    pub fn assemble(chain: &Chain, key_pem: &[u8]) -> Result<Self, PkiError> {
        let key = PackedKey::find(key_pem)?;
        let mut text = Secret::default();
        pem::append(&mut text, pem::CERTIFICATE, chain.leaf().der());
        text.push(key.pem().expose());
        for issuer in chain.issuers() {
            pem::append(&mut text, pem::CERTIFICATE, issuer.der());
        }
        Ok(Self { pem: text, chain: chain.clone(), key, shortcut: None })
    }

    /// The text exactly as it was given.
    pub fn pem(&self) -> &Secret {
        &self.pem
    }

    /// The key alone, as encrypted as it is.
    pub fn key_pem(&self) -> &Secret {
        self.key.pem()
    }

    pub fn chain(&self) -> &Chain {
        &self.chain
    }

    pub fn is_encrypted(&self) -> bool {
        self.key.is_encrypted()
    }

    /// All that can be known of the key without a passphrase.
    pub fn check_key(&self) -> Result<(), PkiError> {
        match self.is_encrypted() {
            true => self.key.check_cipher(),
            false => self.open(&Secret::default()).map(drop),
        }
    }

    /// Slow by design when the key is encrypted. `passphrase` is unused when it is not.
    pub fn open(&self, passphrase: &Secret) -> Result<Signer, PkiError> {
        Signer::proved(self.chain.clone(), self.key.open(passphrase)?)
    }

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

impl fmt::Debug for Credential {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Credential({})", self.chain.leaf().subject())
    }
}

/// A chain and the plain private key that its leaf certifies.
#[derive(Clone)]
pub struct Signer {
    chain: Chain,
    key: PrivateKey,
}

impl Signer {
    /// For a key that was made here, or already proved.
    pub fn new(chain: Chain, key: PrivateKey) -> Result<Self, PkiError> {
        if !chain.leaf().public_key()?.public_eq(&key) {
            return Err(PkiError::KeyMismatch(chain.leaf().subject().clone()));
        }
        Ok(Self { chain, key })
    }

    pub fn chain(&self) -> &Chain {
        &self.chain
    }

    pub fn key(&self) -> &PrivateKey {
        &self.key
    }

    /// For a key from outside. [`Signer::new`] compares public halves, which anybody can copy
    /// from a certificate, so this also shows that the private half signs.
    pub(super) fn proved(chain: Chain, key: PrivateKey) -> Result<Self, PkiError> {
        let this = Self::new(chain, key)?;
        let (digest, message) = (MessageDigest::sha256(), b"procura: proof of possession");
        let proof = key::sign(&this.key, digest, message)
            .and_then(|signature| check_signature(&this.chain, digest, message, &signature));
        crate::pki::clear_openssl_errors();
        proof.map_err(|_| PkiError::KeyMismatch(this.chain.leaf().subject().clone()))?;
        Ok(this)
    }

    pub fn without_chain(&self) -> OpenKey {
        OpenKey { key: self.key.clone(), chain_digest: self.chain.digest() }
    }

    /// The key is encrypted unless `passphrase` is empty.
    pub fn pack(&self, passphrase: &Secret) -> Result<Credential, PkiError> {
        Credential::assemble(&self.chain, key::to_pem(&self.key, passphrase)?.expose())
    }

    /// The same, with a shortcut.
    pub fn pack_for_storing(&self, passphrase: &Secret) -> Result<Credential, PkiError> {
        let wrapping = || (!passphrase.is_empty()).then(|| Wrapping::new(passphrase));
        // Side by side, since a client is waiting for both.
        let (packed, wrapping) = std::thread::scope(|threads| {
            let beside = std::thread::Builder::new().spawn_scoped(threads, wrapping);
            let packed = key::to_pem_and_scrypt_key(&self.key, passphrase);
            (packed, beside.ok().and_then(|thread| thread.join().ok()?))
        });
        let (key_pem, scrypt_key) = packed?;
        let packed = Credential::assemble(&self.chain, key_pem.expose())?;
        let wrap =
            |(wrapping, key): (Result<Wrapping, _>, _)| wrapping?.wrap(packed.key.digest(), &key);
        let shortcut = wrapping.zip(scrypt_key).map(wrap);
        Ok(Credential { shortcut: shortcut.transpose()?, ..packed })
    }
}

impl fmt::Debug for Signer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Signer({})", self.chain.leaf().subject())
    }
}

/// A signer's key, for keeping. Its size is capped, while a decoded chain can take megabytes.
pub struct OpenKey {
    key: PrivateKey,
    chain_digest: [u8; 32],
}

impl OpenKey {
    /// `None` unless `chain` is the one that it came from.
    pub fn with_chain(&self, chain: &Chain) -> Option<Signer> {
        let signer = || Signer { chain: chain.clone(), key: self.key.clone() };
        (chain.digest() == self.chain_digest).then(signer)
    }
}

pub(in crate::pki) fn check_signature(
    chain: &Chain,
    digest: MessageDigest,
    message: &[u8],
    signature: &[u8],
) -> Result<(), PkiError> {
    let key = chain.leaf().public_key()?;
    match Verifier::new(digest, &key).and_then(|mut check| check.verify_oneshot(signature, message))
    {
        Ok(true) => Ok(()),
        _ => Err(PkiError::BadSignature(chain.leaf().subject().clone())),
    }
}
