//! A key that signs files for IMA, as `evmctl ima_sign` and RPM do.

use base64::prelude::{BASE64_STANDARD, Engine};
use openssl::pkey::PKey;
use openssl::pkey_ctx::PkeyCtx;
use serde::{Deserialize, Serialize};

use crate::pki::keys::key::{self, PublicKey};
use crate::pki::{self, Chain};
use crate::tpm::{Hash, ima};

/// Read from a certificate or a public key, in PEM or base64. Only the key is kept.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(super) struct Signer(PublicKey);

impl Signer {
    /// `digest` is as the log has it. A signature covers that alone, and not the file's name.
    pub fn has_signed(&self, digest: &str, signature: &[u8]) -> bool {
        let verify = || {
            // Its type and version; then a hash's number, a key's id and a length, which prove nothing.
            let [3, 2, _, _, _, _, _, _, _, value @ ..] = signature else { return None };
            let (algorithm, digest) = ima::split_digest(digest)?;
            let hash = Hash::ALL.into_iter().find(|hash| hash.to_string() == algorithm)?;
            let mut context = PkeyCtx::new(&self.0).ok()?;
            context.verify_init().and_then(|()| context.set_signature_md(hash.md())).ok()?;
            context.verify(&digest, value).ok()
        };
        let is_good = verify() == Some(true);
        pki::clear_openssl_errors();
        is_good
    }
}

impl TryFrom<String> for Signer {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let bytes = BASE64_STANDARD.decode(text.trim()).unwrap_or_else(|_| text.into());
        let key = Chain::of_device(&bytes).ok().and_then(|chain| chain.leaf().public_key().ok());
        let key = key.or_else(|| PKey::public_key_from_der(&bytes).ok());
        let key = key.or_else(|| PKey::public_key_from_pem_passphrase(&bytes, b"").ok());
        pki::clear_openssl_errors();
        let key = key.ok_or("a signer must be a certificate or a public key, in PEM or base64")?;
        key::check_strength(&key).map_err(|error| format!("a signer is refused: {error}"))?;
        Ok(Self(key))
    }
}

impl From<Signer> for String {
    fn from(Signer(key): Signer) -> Self {
        BASE64_STANDARD.encode(key.public_key_to_der().unwrap_or_default())
    }
}

impl PartialEq for Signer {
    fn eq(&self, other: &Self) -> bool {
        self.0.public_eq(&other.0)
    }
}
