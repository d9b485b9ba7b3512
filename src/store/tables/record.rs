//! A stored credential, and its form inside the seal:
//!
//! ```text
//! n (4, big-endian) | header (n bytes of JSON) | the credential's PEM text
//! ```
//!
//! The PEM stays outside the JSON so that no parser's scratch buffer holds a key.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::crypt::CryptHash;
use crate::base::clock::Timestamp;
use crate::base::secret::Secret;
use crate::base::text::Text;
use crate::pki::{Credential, PkiError, Shortcut, Signer};
use crate::protocol::{CredentialId, Patterns, Terms};

#[derive(Clone, Debug)]
pub struct Record {
    pub id: CredentialId,
    /// Who uploaded it, which need not be whom it certifies.
    pub owner: Text,
    pub terms: Terms,
    /// An administrator's message. While it is set, the credential is not used.
    pub lock: Option<Text>,
    pub uploaded: Timestamp,
    pub credential: Arc<Credential>,
    /// Only on an imported record whose key is not encrypted.
    pub passphrase_hash: Option<CryptHash>,
}

/// A field that this version does not know may be a restriction, so it is an error.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Header {
    id: CredentialId,
    owner: Text,
    lifetime: Option<u64>,
    description: Option<Text>,
    patterns: Patterns,
    lock: Option<Text>,
    uploaded: Timestamp,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    passphrase_hash: Option<CryptHash>,
}

impl Record {
    pub fn new(
        id: CredentialId,
        owner: Text,
        terms: Terms,
        credential: Credential,
        uploaded: Timestamp,
    ) -> Self {
        let credential = Arc::new(credential);
        Self { id, owner, terms, lock: None, uploaded, credential, passphrase_hash: None }
    }

    /// The same record with its key packed anew.
    pub fn with_credential(self, credential: Arc<Credential>) -> Self {
        Self { credential, passphrase_hash: None, ..self }
    }

    /// All the text that a listing shows of it.
    pub fn text_bytes(&self) -> usize {
        let patterns = self.terms.patterns.fields().map(|(_, pattern)| pattern);
        let others = [&self.id.name, &self.terms.description, &self.lock].into_iter().flatten();
        patterns.chain(others).chain([&self.owner]).map(|text| text.as_bytes().len()).sum()
    }

    /// Roughly what it takes once its chain is decoded.
    pub fn memory(&self) -> usize {
        self.text_bytes() + 4 * self.credential.pem().len()
    }

    pub fn has_passphrase(&self) -> bool {
        self.credential.is_encrypted() || self.passphrase_hash.is_some()
    }

    /// Opening the key is what checks the passphrase, so this is slow where there is one.
    pub fn open(&self, passphrase: &Secret) -> Result<Signer, PkiError> {
        if self.passphrase_hash.as_ref().is_some_and(|hash| !hash.admits(passphrase)) {
            return Err(PkiError::WrongPassphrase);
        }
        self.credential.open(passphrase)
    }

    /// See [`Credential::open_by`].
    pub fn open_by(
        &self,
        passphrase: &Secret,
        known: Option<Shortcut>,
    ) -> Result<(Signer, Option<Shortcut>), PkiError> {
        match self.passphrase_hash {
            Some(_) => Ok((self.open(passphrase)?, None)),
            None => self.credential.open_by(passphrase, known),
        }
    }

    pub(in crate::store) fn encode(&self) -> serde_json::Result<Secret> {
        let Self {
            id,
            owner,
            terms: Terms { lifetime, description, patterns },
            lock,
            uploaded,
            credential,
            passphrase_hash,
        } = self.clone();
        let lifetime = lifetime.map(|span| span.as_secs());
        let header = serde_json::to_vec(&Header {
            id,
            owner,
            lifetime,
            description,
            patterns,
            lock,
            uploaded,
            passphrase_hash,
        })?;
        let mut bytes = Secret::from([&(header.len() as u32).to_be_bytes()[..], &header].concat());
        bytes.push(credential.pem().expose());
        Ok(bytes)
    }

    pub(in crate::store) fn decode(bytes: &[u8]) -> Option<Self> {
        let (length, rest) = bytes.split_first_chunk()?;
        let (header, pem) = rest.split_at_checked(u32::from_be_bytes(*length) as usize)?;
        let Header { id, owner, lifetime, description, patterns, lock, uploaded, passphrase_hash } =
            serde_json::from_slice(header).ok()?;
        let terms = Terms { lifetime: lifetime.map(Duration::from_secs), description, patterns };
        Some(Self {
            id,
            owner,
            terms,
            lock,
            uploaded,
            passphrase_hash,
            credential: Arc::new(Credential::from_pem(pem.into()).ok()?),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::fuzz::{HEADER, with_pem};

    #[test]
    fn an_unknown_field_at_any_depth_makes_a_record_damaged() {
        let decodes = |header: &str| Record::decode(&with_pem(header.as_bytes())).is_some();
        assert!(decodes(HEADER));
        for known in [r#""lock""#, r#""renewers""#, r#""username""#] {
            assert!(
                !decodes(&HEADER.replace(known, &format!(r#""new":"none",{known}"#))),
                "{known}"
            );
        }
    }
}
