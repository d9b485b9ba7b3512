//! A node's open sessions, as its document keeps them.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::error::AttestationError;
use super::values::Millis;
use crate::tpm::{Boot, Digest};

/// A newer one ends the oldest. Only the node's TPM can open one.
pub const SESSIONS_FOR_A_NODE: usize = 8;

/// A version 7 UUID, which begins with the time of its making.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SessionId(pub(super) Uuid);

impl SessionId {
    pub fn parse(text: &str) -> Option<Self> {
        Uuid::try_parse(text).ok().map(Self)
    }

    pub(super) fn created(self) -> Millis {
        Millis(self.0.as_u64_pair().0 >> 16)
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Sessions {
    pub open: Vec<Session>,
    /// No challenge this old is taken, so a proof cannot serve again once its session is forgotten.
    spent_until: Millis,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Session {
    pub id: SessionId,
    pub token_hash: Digest,
    pub expires: Millis,
    /// In which its bearer last showed that it can use the TPM.
    pub boot: Boot,
}

impl Sessions {
    pub(super) fn add(&mut self, new: Session, now: Millis) -> Result<(), AttestationError> {
        if new.id.created() <= self.spent_until || self.open.iter().any(|old| old.id == new.id) {
            return Err(AttestationError::BadProof("the challenge has been used".into()));
        }
        self.open.push(new);
        self.open.sort_by_key(|session| session.expires);
        while self.open.len() > SESSIONS_FOR_A_NODE
            || self.open.first().is_some_and(|first| first.expires <= now)
        {
            self.spent_until = self.spent_until.max(self.open.remove(0).id.created());
        }
        Ok(())
    }

    /// For a token whose bearer has sent a good quote of `boot`.
    pub fn extend(&mut self, token_hash: Digest, until: Millis, boot: Boot) {
        let own = self.open.iter_mut().filter(|session| session.token_hash == token_hash);
        own.for_each(|session| (session.expires, session.boot) = (until, boot));
    }

    pub(super) fn boot_of(&self, token_hash: Option<Digest>) -> Option<Boot> {
        Some(self.open.iter().find(|session| Some(session.token_hash) == token_hash)?.boot)
    }
}
