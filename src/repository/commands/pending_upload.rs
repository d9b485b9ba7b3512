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
use crate::repository::step::context::StepContext;
use crate::repository::{Refusal, Step};
use crate::store::{Document, StoreError};

const WAIT: Duration = Duration::from_secs(600);
/// For one owner. A further one displaces the oldest.
const MAX_WAITING: usize = 16;

/// Filed under the owner's name.
#[derive(Default, Serialize, Deserialize)]
struct PendingUploads(Vec<PendingUpload>);

#[derive(Clone, Serialize, Deserialize)]
struct PendingUpload {
    token_hash: [u8; 32],
    expires: Timestamp,
    id: CredentialId,
    lifetime: Option<Duration>,
    description: Option<Text>,
    patterns: Patterns,
    /// The passphrase and then the key, as hex.
    encrypted: [String; 2],
}

impl Document for PendingUploads {
    const KIND: &'static str = "delegations";

    fn expires(&self) -> Timestamp {
        self.0.iter().map(|pending| pending.expires).max().unwrap_or_default()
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

    async fn run(self, context: &mut StepContext) -> Result<Begun, Refusal> {
        let Delegation { deposit, key, passphrase, certificate_request } =
            self.0.run(context).await?;
        let (token, expires) = (Token::new().map_err(Refusal::internal)?, context.now + WAIT);
        let key = Secret::from(key.private_key_to_pkcs8().map_err(Refusal::internal)?);
        let encrypt = |part, plain: &Secret| {
            cipher(&token)
                .encrypt(&nonce(part), plain.expose())
                .map(hex::encode)
                .map_err(Refusal::internal)
        };
        let Terms { lifetime, description, patterns } = deposit.terms;
        let encrypted = [encrypt(0, &passphrase)?, encrypt(1, &key)?];
        let pending = PendingUpload {
            token_hash: token.hash(),
            expires,
            id: deposit.id,
            lifetime,
            description,
            patterns,
            encrypted,
        };
        let add = |waiting: &mut Option<PendingUploads>| {
            let PendingUploads(all) = waiting.get_or_insert_default();
            all.insert(0, pending.clone());
            all.truncate(MAX_WAITING);
            Ok::<_, StoreError>(())
        };
        context.repository.store.update_document(deposit.owner.name().as_str(), add).await?;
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
    async fn run(self, context: &mut StepContext) -> Result<CredentialId, Refusal> {
        let (Self { token, chain }, owner) = (self, Owner::of(&context.call.caller)?);
        let (store, owner_name) = (context.repository.store.clone(), owner.name().as_str());
        let PendingUploads(all) = store.document(owner_name).await?.unwrap_or_default();
        let found = all
            .into_iter()
            .find(|pending| pending.token_hash == token.hash() && pending.expires > context.now);
        let PendingUpload {
            id, lifetime, description, patterns, encrypted: [passphrase, key], ..
        } = found.ok_or(Refusal::NoSuchDelegation)?;
        let decrypt = |part, text: &str| {
            let encrypted = hex::decode(text).map_err(Refusal::internal)?;
            cipher(&token)
                .decrypt(&nonce(part), encrypted.as_slice())
                .map(Secret::from)
                .map_err(Refusal::internal)
        };
        context.audit_fields.credential = Some(id.clone());
        let delegation = Delegation {
            deposit: context
                .deposits()
                .begin_deposit(id.clone(), Terms { lifetime, description, patterns })
                .await?,
            passphrase: decrypt(0, &passphrase)?,
            key: PKey::private_key_from_pkcs8(decrypt(1, &key)?.expose())
                .map_err(Refusal::internal)?,
            certificate_request: Vec::new(),
        };
        Complete { delegation, chain }.run(context).await?;

        let remove = |waiting: &mut Option<PendingUploads>| {
            waiting.iter_mut().for_each(|PendingUploads(all)| {
                all.retain(|pending| pending.token_hash != token.hash())
            });
            Ok::<_, StoreError>(())
        };
        // The credential is stored, and its owner must hear so. What is left here expires.
        if let Err(error) = store.update_document(owner_name, remove).await {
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
