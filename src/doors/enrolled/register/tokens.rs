//! Enrolment tokens. The challenge needs the token itself, so it is stored, sealed, and not hashed.

use serde::{Deserialize, Serialize};

use crate::base::clock::Timestamp;
use crate::doors::enrolled::{HostError, Key};
use crate::store::{Document, Store, StoreError};

/// How many of a tag's tokens are tried for an agent that does not name its own.
const MAX_OFFERED: usize = 16;
/// The offer to an agent that gives no tag.
const ANY_TAG: &str = "";

#[derive(Clone, Serialize, Deserialize)]
pub struct TokenTerms {
    pub tag: String,
    /// After this it enrols no more hosts. Those that it has enrolled carry on.
    pub expires: Option<Timestamp>,
    pub max_uses: u32,
    pub needs_approval: bool,
    pub allows_orders: bool,
    /// Its hosts may register others.
    pub for_proxies: bool,
}

/// All but the secret.
#[derive(Clone, Serialize, Deserialize)]
pub struct TokenFacts {
    pub id: String,
    pub created: Timestamp,
    pub uses: u32,
    pub revoked: bool,
    #[serde(flatten)]
    pub terms: TokenTerms,
}

impl TokenFacts {
    /// Why it enrols no more hosts, if it does not.
    pub fn ended(&self, now: Timestamp) -> Option<&'static str> {
        if self.revoked {
            Some("revoked")
        } else if self.terms.expires.is_some_and(|expires| expires <= now) {
            Some("expired")
        } else {
            (self.uses >= self.terms.max_uses).then_some("used up")
        }
    }
}

/// Filed under its id, and kept for good: its hosts' status depends on it.
#[derive(Clone, Serialize, Deserialize)]
pub struct Token {
    pub secret: Key,
    pub facts: TokenFacts,
}

impl Document for Token {
    const KIND: &'static str = "enrolment token";
}

/// The ids of a tag's tokens, newest first, so that a stranger's message costs no scan.
#[derive(Default, Serialize, Deserialize)]
struct Offer(Vec<String>);

impl Document for Offer {
    const KIND: &'static str = "enrolment offer";
}

impl Token {
    pub async fn create(store: &Store, terms: TokenTerms) -> Result<Self, HostError> {
        // The tag is part of a principal, and must not pass for a pattern or for an id.
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
        if !(1..=64).contains(&terms.tag.len()) || !terms.tag.bytes().all(is_plain) {
            let rule = "a tag is up to 64 letters, digits, dots, dashes and underscores";
            return Err(HostError::malformed(rule));
        }
        let (secret, created) = (Key::random()?, Timestamp::now());
        let facts = TokenFacts { id: secret.id(), created, uses: 0, revoked: false, terms };
        let token = Self { secret, facts };
        store.put_document(&token.facts.id, &token).await?;
        for tag in [token.facts.terms.tag.as_str(), ANY_TAG] {
            let mut ended = Self::listed(store, tag).await?;
            ended.retain(|old| old.facts.ended(created).is_some());
            let add = |offer: &mut Option<Offer>| {
                let Offer(ids) = offer.get_or_insert_default();
                ids.retain(|id| ended.iter().all(|old| old.facts.id != *id));
                ids.insert(0, token.facts.id.clone());
                ids.truncate(MAX_OFFERED);
                Ok::<_, StoreError>(())
            };
            store.update_document(tag, add).await?;
        }
        Ok(token)
    }

    /// For an id that another document gives.
    pub async fn load(store: &Store, id: &str) -> Result<Self, StoreError> {
        store.document(id).await?.ok_or_else(|| StoreError::Damaged(format!("the token {id}")))
    }

    /// Those that an agent with no record might hold, likeliest first.
    pub async fn candidates(
        store: &Store,
        tag: Option<&str>,
        id: Option<&str>,
    ) -> Result<Vec<Self>, StoreError> {
        let mut tokens = match id {
            Some(id) => Vec::from_iter(store.document::<Self>(id).await?),
            None => Self::listed(store, tag.unwrap_or(ANY_TAG)).await?,
        };
        tokens.retain(|Self { facts, .. }| {
            facts.ended(Timestamp::now()).is_none() && tag.is_none_or(|tag| tag == facts.terms.tag)
        });
        Ok(tokens)
    }

    async fn listed(store: &Store, tag: &str) -> Result<Vec<Self>, StoreError> {
        let mut tokens = Vec::new();
        for id in store.document::<Offer>(tag).await?.unwrap_or_default().0 {
            tokens.extend(store.document::<Self>(id).await?);
        }
        Ok(tokens)
    }

    pub async fn spend(store: &Store, id: &str) -> Result<(), HostError> {
        let spend = |token: &mut Option<Self>| match token {
            Some(Self { facts, .. }) if facts.ended(Timestamp::now()).is_none() => {
                facts.uses += 1;
                Ok(())
            }
            _ => Err(HostError::Refused("the token is revoked, expired or used up")),
        };
        store.update_document(id, spend).await
    }
}
