//! A PUT whose two steps are separate requests, which may reach different servers.
//!
//! In between, its key and passphrase wait in the store, encrypted under a token that only the
//! caller has. So they cannot be read from the store's files later, even with the seal key.

use std::time::Duration;

use chacha20poly1305::aead::Aead;
use chacha20poly1305::{ChaCha20Poly1305, KeyInit, Nonce};
use openssl::pkey::PKey;
use serde::{Deserialize, Serialize};

use super::put::{Complete, Delegation, Prepare, PutActor};
use crate::base::clock::Timestamp;
use crate::base::secret::{Secret, Token};
use crate::base::text::Text;
use crate::pki::Chain;
use crate::policy::Owner;
use crate::protocol::{CredentialId, Patterns, Terms};
use crate::repository::step::Job;
use crate::repository::{Refusal, Step};
use crate::store::{Document, StoreError};

const WAIT: Duration = Duration::from_secs(600);
/// For one owner. A further one displaces the oldest.
const MAX_WAITING: usize = 16;

/// Filed under the owner's name.
#[derive(Default, Serialize, Deserialize)]
struct Waiting(Vec<Parked>);

#[derive(Clone, Serialize, Deserialize)]
struct Parked {
    token_hash: [u8; 32],
    expires: Timestamp,
    id: CredentialId,
    lifetime: Option<Duration>,
    description: Option<Text>,
    patterns: Patterns,
    /// The passphrase and then the key, as hex.
    encrypted: [String; 2],
}

impl Document for Waiting {
    const KIND: &'static str = "delegations";

    fn expires(&self) -> Timestamp {
        self.0.iter().map(|parked| parked.expires).max().unwrap_or_default()
    }
}

pub struct Begin(pub Prepare);

pub struct Begun {
    pub token: Token,
    /// DER.
    pub certificate_request: Vec<u8>,
    pub expires: Timestamp,
}

impl Step for Begin {
    type Actor = PutActor;
    type Output = Begun;

    fn credential(&self) -> Option<&CredentialId> {
        Some(&self.0.id)
    }

    async fn run(self, job: &mut Job) -> Result<Begun, Refusal> {
        let Delegation { deposit, key, passphrase, certificate_request } = self.0.run(job).await?;
        let (token, expires) = (Token::new().map_err(Refusal::internal)?, job.now + WAIT);
        let key = Secret::from(key.private_key_to_pkcs8().map_err(Refusal::internal)?);
        let encrypt = |part, plain: &Secret| {
            cipher(&token)
                .encrypt(&nonce(part), plain.expose())
                .map(hex::encode)
                .map_err(Refusal::internal)
        };
        let Terms { lifetime, description, patterns } = deposit.terms;
        let encrypted = [encrypt(0, &passphrase)?, encrypt(1, &key)?];
        let parked = Parked {
            token_hash: token.hash(),
            expires,
            id: deposit.id,
            lifetime,
            description,
            patterns,
            encrypted,
        };
        let add = |waiting: &mut Option<Waiting>| {
            let Waiting(all) = waiting.get_or_insert_default();
            all.insert(0, parked.clone());
            all.truncate(MAX_WAITING);
            Ok::<_, StoreError>(())
        };
        job.repository.store.update_document(deposit.owner.name().as_str(), add).await?;
        Ok(Begun { token, certificate_request, expires })
    }
}

pub struct Finish {
    pub token: Token,
    pub chain: Chain,
}

impl Step for Finish {
    type Actor = PutActor;
    type Output = CredentialId;

    /// A chain that is refused may be sent again, mended.
    async fn run(self, job: &mut Job) -> Result<CredentialId, Refusal> {
        let (Self { token, chain }, owner) = (self, Owner::of(&job.call.caller)?);
        let (store, shelf) = (job.repository.store.clone(), owner.name().as_str());
        let Waiting(all) = store.document(shelf).await?.unwrap_or_default();
        let found = all
            .into_iter()
            .find(|parked| parked.token_hash == token.hash() && parked.expires > job.now);
        let Parked { id, lifetime, description, patterns, encrypted: [passphrase, key], .. } =
            found.ok_or(Refusal::NoSuchDelegation)?;
        let decrypt = |part, text: &str| {
            let encrypted = hex::decode(text).map_err(Refusal::internal)?;
            cipher(&token)
                .decrypt(&nonce(part), encrypted.as_slice())
                .map(Secret::from)
                .map_err(Refusal::internal)
        };
        let delegation = Delegation {
            deposit: job
                .begin_deposit(id.clone(), Terms { lifetime, description, patterns })
                .await?,
            passphrase: decrypt(0, &passphrase)?,
            key: PKey::private_key_from_pkcs8(decrypt(1, &key)?.expose())
                .map_err(Refusal::internal)?,
            certificate_request: Vec::new(),
        };
        Complete { delegation, chain }.run(job).await?;

        let remove = |waiting: &mut Option<Waiting>| {
            waiting
                .iter_mut()
                .for_each(|Waiting(all)| all.retain(|parked| parked.token_hash != token.hash()));
            Ok::<_, StoreError>(())
        };
        // The credential is stored, and its owner must hear so. What is left here expires.
        if let Err(error) = store.update_document(shelf, remove).await {
            tracing::warn!("{error}");
        }
        Ok(id)
    }
}

fn cipher(token: &Token) -> ChaCha20Poly1305 {
    ChaCha20Poly1305::new(token.expose().into())
}

/// Each token is a fresh key, which encrypts two parts and no more.
fn nonce(part: u8) -> Nonce {
    [part; 12].into()
}
