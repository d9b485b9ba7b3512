//! The X.509 challenge, by which a renewer shows that it still holds a credential.

use openssl::hash::MessageDigest;
use openssl::rand::rand_bytes;

use super::keys::credential::check_signature;
use super::keys::key;
use super::{Chain, PkiError, Signer};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Digest {
    /// Safe here though not in certificates: the signer cannot choose the text,
    /// so a collision gains nothing.
    Sha1,
    Sha256,
}

impl From<Digest> for MessageDigest {
    fn from(digest: Digest) -> Self {
        match digest {
            Digest::Sha1 => Self::sha1(),
            Digest::Sha256 => Self::sha256(),
        }
    }
}

/// A random text to be signed. Checking an answer uses it up.
pub struct Challenge(String);

impl Challenge {
    pub fn new() -> Result<Self, PkiError> {
        let mut random = [0; 16];
        rand_bytes(&mut random)?;
        Ok(Self(hex::encode(random)))
    }

    pub fn text(&self) -> &str {
        &self.0
    }

    pub fn check(self, chain: &Chain, digest: Digest, signature: &[u8]) -> Result<(), PkiError> {
        check_signature(chain, digest.into(), self.0.as_bytes(), signature)
    }
}

/// Signs a server's challenge. Only short hexadecimal text is signed, so that a
/// hostile server cannot have a certificate signed in its place.
pub fn answer(signer: &Signer, digest: Digest, challenge: &[u8]) -> Result<Vec<u8>, PkiError> {
    if !(32..=128).contains(&challenge.len()) || !challenge.iter().all(u8::is_ascii_hexdigit) {
        return Err(PkiError::malformed("challenge", "it is not 32 to 128 hexadecimal digits"));
    }
    key::sign(signer.key(), digest.into(), challenge)
}
