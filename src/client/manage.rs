//! What an owner does with stored credentials, and fetching trust roots.

use std::time::SystemTime;

use super::session::unexpected;
use super::{Client, Error, Slot};
use crate::base::secret::Secret;
use crate::base::text::Text;
use crate::protocol::{Command, CredentialId, CredentialInfo, Reply, Request, TrustRoots};

/// Older servers refuse a request with no passphrase even where they ignore it.
const UNUSED_PASSPHRASE: &str = "DUMMY-PASSPHRASE";

/// A stored credential, as its owner is told of it.
///
/// The texts come from the server. Whatever in them could drive a terminal is escaped.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Info {
    /// `None` for the unnamed credential.
    pub name: Option<String>,
    /// What its owner wrote about it.
    pub description: Option<String>,
    /// The certificate name of whoever uploaded it.
    pub owner: String,
    /// When it stops being usable.
    pub expires: SystemTime,
    /// The administrator's message, if it is locked.
    pub lock: Option<String>,
    /// See [`Upload::retrievers`](super::Upload::retrievers).
    pub retrievers: Option<String>,
    /// See [`Upload::trusted_retrievers`](super::Upload::trusted_retrievers).
    pub trusted_retrievers: Option<String>,
    /// See [`Upload::renewers`](super::Upload::renewers).
    pub renewers: Option<String>,
    /// See [`Upload::key_retrievers`](super::Upload::key_retrievers).
    pub key_retrievers: Option<String>,
}

impl Client {
    /// The credentials that this client's identity owns under `username`. Having none is [`Error::Refused`].
    pub async fn info(&self, username: &str) -> Result<Vec<Info>, Error> {
        let shown = |text: Option<Text>| text.map(|text| text.to_string());
        let describe = |each: CredentialInfo| Info {
            name: shown(each.name),
            description: shown(each.description),
            owner: each.owner.to_string(),
            expires: each.end.into(),
            lock: shown(each.lock),
            retrievers: shown(each.patterns.retrievers),
            trusted_retrievers: shown(each.patterns.trusted_retrievers),
            renewers: shown(each.patterns.renewers),
            key_retrievers: shown(each.patterns.key_retrievers),
        };
        Ok(self.list(CredentialId::new(username, None)).await?.into_iter().map(describe).collect())
    }

    pub(crate) async fn list(&self, id: CredentialId) -> Result<Vec<CredentialInfo>, Error> {
        match self.begin(&without_passphrase(Command::Info, id)).await?.reply().await? {
            Reply::Credentials(credentials) => Ok(credentials),
            other => Err(unexpected(other)),
        }
    }

    /// Removes a credential that this client's identity owns.
    pub async fn destroy(&self, slot: impl Into<Slot>) -> Result<(), Error> {
        self.begin(&without_passphrase(Command::Destroy, slot.into().0)).await?.expect_ok().await
    }

    /// Changes the passphrase of a credential that this client's identity owns.
    pub async fn change_passphrase(
        &self,
        slot: impl Into<Slot>,
        old: impl Into<Secret>,
        new: impl Into<Secret>,
    ) -> Result<(), Error> {
        let (id, passphrase, new_passphrase) = (slot.into().0, old.into(), new.into());
        let request = Request {
            command: Command::ChangePassphrase,
            id,
            passphrase,
            new_passphrase,
            ..Request::default()
        };
        self.begin(&request).await?.expect_ok().await
    }

    /// `None` if the server has none to give.
    pub(crate) async fn trust_roots(&self) -> Result<Option<TrustRoots>, Error> {
        let request = Request {
            command: Command::GetTrustRoots,
            wants_trust_roots: true,
            ..Request::default()
        };
        match self.begin(&request).await?.reply().await? {
            Reply::TrustRoots(roots) => Ok(Some(roots)),
            Reply::Ok => Ok(None),
            other => Err(unexpected(other)),
        }
    }
}

fn without_passphrase(command: Command, id: CredentialId) -> Request {
    Request { command, id, passphrase: UNUSED_PASSPHRASE.into(), ..Request::default() }
}
