//! Loading, locking, removing and re-encrypting credentials.

use std::sync::Arc;

use super::{Admin, AdminError, Listing};
use crate::base::clock::Timestamp;
use crate::base::secret::Secret;
use crate::base::text::Text;
use crate::pki::Credential;
use crate::pki::keys::key;
use crate::policy::Pattern;
use crate::protocol::{self, CredentialId, Terms};
use crate::store::{Record, Revision, Stored};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    Lock(Text),
    Unlock,
    Remove,
}

impl Action {
    pub const USUAL_LOCK_MESSAGE: &str = "Locked by the server's administrator.";
}

impl Admin {
    /// Acts only on the credential that was listed: its owner may have just renewed it.
    pub async fn apply(&self, action: &Action, listing: &Listing) -> Result<(), AdminError> {
        self.apply_to(action, &listing.id, &listing.revision).await
    }

    pub async fn apply_to(
        &self,
        action: &Action,
        id: &CredentialId,
        seen: &Revision,
    ) -> Result<(), AdminError> {
        self.replace(id, seen, |record| match action {
            Action::Lock(message) => Some(Record { lock: Some(message.clone()), ..record }),
            Action::Unlock => Some(Record { lock: None, ..record }),
            Action::Remove => None,
        })
        .await?;
        let command = match action {
            Action::Lock(_) => "LOCK",
            Action::Unlock => "UNLOCK",
            Action::Remove => "REMOVE",
        };
        self.operator.did(command, |entry| entry.about(id)).await;
        Ok(())
    }

    /// Frees a name whose record cannot be read. Says whether there was one.
    pub async fn remove_damaged(&self, id: &CredentialId) -> Result<bool, AdminError> {
        let removed = self.store.remove_damaged_credential(id).await?;
        if removed {
            self.operator.did("REMOVE", |entry| entry.about(id).with_detail("damaged")).await;
        }
        Ok(removed)
    }

    /// Stores `credential` as its own identity's, in place of whatever has that name.
    pub async fn load(
        &self,
        id: CredentialId,
        terms: Terms,
        credential: Credential,
    ) -> Result<(), AdminError> {
        protocol::check_listable(&id, &terms)?;
        for (field, pattern) in terms.patterns.fields() {
            Pattern::new(pattern).map_err(|error| AdminError::Pattern(field, error))?;
        }
        key::check_strength(&*credential.chain().leaf().public_key()?)?;
        credential.check_key()?;
        let owner = credential.chain().identity().as_str().into();
        let record = Record::new(id, owner, terms, credential, Timestamp::now());
        self.store
            .update_credential(&record.id, |_| Ok::<_, AdminError>(Some(record.clone())))
            .await?;
        self.operator.did("LOAD", |entry| entry.about(&record.id)).await;
        Ok(())
    }

    pub async fn credential(&self, id: &CredentialId) -> Result<Stored, AdminError> {
        self.store.credential(id).await?.ok_or_else(|| AdminError::NoSuchCredential(id.clone()))
    }

    /// An empty `new` leaves the key with no passphrase.
    pub async fn change_passphrase(
        &self,
        stored: &Stored,
        old: &Secret,
        new: &Secret,
    ) -> Result<(), AdminError> {
        let credential = Arc::new(stored.record.open(old)?.pack_for_storing(new)?);
        let change = |record: Record| Some(record.with_credential(Arc::clone(&credential)));
        self.replace(&stored.record.id, &stored.revision, change).await?;
        self.operator.did("CHANGE_PASSPHRASE", |entry| entry.about(&stored.record.id)).await;
        Ok(())
    }

    async fn replace(
        &self,
        id: &CredentialId,
        seen: &Revision,
        change: impl Fn(Record) -> Option<Record>,
    ) -> Result<(), AdminError> {
        let unless_overtaken = |current: Option<&Stored>| match current {
            Some(current) if current.revision == *seen => Ok(change(current.record.clone())),
            _ => Err(AdminError::Overtaken(id.clone())),
        };
        self.store.update_credential(id, unless_overtaken).await
    }
}
