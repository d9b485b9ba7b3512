//! One-time links to the console, and the sessions that they are exchanged for.
//!
//! Both live in the store, under their token's hash, so they hold on every server.

use std::time::Duration;

use hmac::{Hmac, KeyInit, Mac};
use serde::{Deserialize, Serialize};
use sha2::Sha256;
use zeroize::Zeroizing;

use super::{AdminError, Location, Operator};
use crate::audit::Durability;
use crate::base::clock::Timestamp;
use crate::base::secret::Token;
use crate::store::{Document, ServerPaths, StorageDirectory, Store, StoreError};

pub const LINK_LIFETIME: Duration = Duration::from_secs(15 * 60);
pub const SESSION_LIFETIME: Duration = Duration::from_secs(8 * 3600);

/// These field names are what `--json` prints.
#[derive(Serialize)]
pub struct Link {
    pub url: Zeroizing<String>,
    pub expires: Timestamp,
}

impl Link {
    /// Whoever follows it acts as the account that runs this.
    pub async fn make(location: &Location) -> Result<Self, AdminError> {
        let (store, paths, operator) = reach_server(location).await?;
        let origin = paths.https_origin.ok_or(AdminError::NoHttps(paths.config))?;
        operator.audit.append(operator.entry("CONSOLE_LINK"), Durability::Durable).await?;
        let tokens = ConsoleTokens::open(&store).await?;
        let (token, expires) = tokens.issue(Stage::Link, operator.signature.principal).await?;
        Ok(Self { url: format!("{origin}/console/link/{}", *token.text()).into(), expires })
    }
}

/// Ends every link and session, and voids every form that has been served.
pub async fn sign_out_everybody(location: &Location) -> Result<(), AdminError> {
    let (store, _, operator) = reach_server(location).await?;
    store.put_document("", &Key::new()?).await?;
    operator.did("CONSOLE_SIGN_OUT", |entry| entry.with_detail("everybody")).await;
    Ok(())
}

async fn reach_server(location: &Location) -> Result<(Store, ServerPaths, Operator), AdminError> {
    let storage = location.storage();
    let remote = StorageDirectory::borrow_from_server(&storage).await?;
    let (store, paths) = remote.ok_or_else(|| AdminError::NoServer(storage.clone()))?;
    Ok((store, paths, Operator::at_the_shell(&storage)?))
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stage {
    Link,
    Session,
}

#[derive(Serialize, Deserialize)]
struct ConsoleToken {
    stage: Stage,
    principal: String,
    /// Of the [`Key`] when it was issued.
    key_id: String,
    expires: Timestamp,
}

impl Document for ConsoleToken {
    const KIND: &'static str = "console pass";

    fn expires(&self) -> Timestamp {
        self.expires
    }
}

/// One for all servers. It admits nobody by itself.
#[derive(Clone, Serialize, Deserialize)]
struct Key(Zeroizing<String>);

impl Document for Key {
    const KIND: &'static str = "console key";
}

impl Key {
    fn new() -> Result<Self, StoreError> {
        Ok(Self(new_token()?.text()))
    }

    fn tag(&self, purpose: &str, subject: &[u8]) -> Result<String, StoreError> {
        let hmac = Hmac::<Sha256>::new_from_slice(self.0.as_bytes());
        let hmac = hmac.map_err(|error| StoreError::Unavailable(error.to_string()))?;
        Ok(hex::encode(hmac.chain_update(purpose).chain_update(subject).finalize().into_bytes()))
    }
}

pub struct ConsoleTokens<'a> {
    store: &'a Store,
    key: Key,
}

impl<'a> ConsoleTokens<'a> {
    /// The first use makes the key.
    pub async fn open(store: &'a Store) -> Result<Self, StoreError> {
        let fresh = Key::new()?;
        let settle = |key: &mut Option<Key>| {
            Ok::<_, StoreError>(key.get_or_insert_with(|| fresh.clone()).clone())
        };
        Ok(Self { store, key: store.update_document("", settle).await? })
    }

    pub async fn issue(
        &self,
        stage: Stage,
        principal: String,
    ) -> Result<(Token, Timestamp), StoreError> {
        let lifetime = if stage == Stage::Link { LINK_LIFETIME } else { SESSION_LIFETIME };
        let (token, expires) = (new_token()?, Timestamp::now() + lifetime);
        let found = ConsoleToken { stage, principal, key_id: self.key_id()?, expires };
        self.store.put_document(token.hash(), &found).await?;
        Ok((token, expires))
    }

    /// The principal that `token` stands for.
    pub async fn holder(&self, stage: Stage, token: &Token) -> Result<Option<String>, StoreError> {
        let (found, key_id) =
            (self.store.document::<ConsoleToken>(token.hash()).await?, self.key_id()?);
        Ok(found
            .filter(|found| found.stage == stage && found.key_id == key_id)
            .map(|found| found.principal))
    }

    /// The same, and it never will again. Of any number who try at once, one gets it.
    pub async fn spend(&self, stage: Stage, token: &Token) -> Result<Option<String>, StoreError> {
        let key_id = self.key_id()?;
        let take = |found: &mut Option<ConsoleToken>| {
            Ok(found
                .take_if(|found| found.stage == stage && found.key_id == key_id)
                .map(|found| found.principal))
        };
        self.store.update_document(token.hash(), take).await
    }

    /// What the forms that are served to one session, or one identity, must bring back.
    pub fn form_token(&self, subject: &[u8]) -> Result<String, StoreError> {
        self.key.tag("form ", subject)
    }

    fn key_id(&self) -> Result<String, StoreError> {
        self.key.tag("id", b"")
    }
}

fn new_token() -> Result<Token, StoreError> {
    Token::new().map_err(|error| StoreError::Unavailable(error.to_string()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_found_ends_when_its_time_is_up() {
        let directory = tempfile::tempdir().unwrap();
        let store =
            StorageDirectory::new(&directory.path().join("store"), None).open().await.unwrap();
        let tokens = ConsoleTokens::open(&store).await.unwrap();
        for (stage, lifetime) in [(Stage::Link, LINK_LIFETIME), (Stage::Session, SESSION_LIFETIME)]
        {
            let (token, _) = tokens.issue(stage, "somebody".into()).await.unwrap();
            assert_eq!(tokens.holder(stage, &token).await.unwrap().unwrap(), "somebody");
            let found: ConsoleToken = store.document(token.hash()).await.unwrap().unwrap();
            let aged = ConsoleToken { expires: found.expires - lifetime, ..found };
            store.put_document(token.hash(), &aged).await.unwrap();
            assert_eq!(tokens.holder(stage, &token).await.unwrap(), None);
            assert_eq!(tokens.spend(stage, &token).await.unwrap(), None);
        }
    }
}
