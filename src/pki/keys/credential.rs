//! A chain with its private key: packed as PEM, or opened and ready to sign.

use std::fmt;

use openssl::hash::MessageDigest;
use openssl::sign::Verifier;
use serde::{Deserialize, Serialize};

use super::key::{self, PackedKey, PrivateKey};
use crate::base::secret::Secret;
use crate::pki::{Chain, PkiError, pem};

/// PEM text holding a chain and one private key, which may be encrypted.
pub struct Credential {
    pub(super) pem: Secret,
    pub(super) chain: Chain,
    pub(super) key: PackedKey,
    /// Only on one that has just been packed for storing.
    pub(super) shortcut: Option<Shortcut>,
}

/// What `shortcut.rs` keeps beside a credential. These fields are stored, in this order.
#[derive(Clone, Serialize, Deserialize)]
pub struct Shortcut {
    /// SHA-256 of the encrypted key that it opens.
    pub(super) key_digest: [u8; 32],
    pub(super) salt: [u8; 16],
    pub(super) sealed: Vec<u8>,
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
