//! The [`Shortcut`] beside a credential. Nothing is lost without one, so one that cannot be read is absent.

use super::{Table, credentials};
use crate::pki::Shortcut;
use crate::protocol::CredentialId;
use crate::store::backend::Change;
use crate::store::seal::RowName;
use crate::store::{Record, Store, StoreError, Stored};

impl Store {
    pub async fn shortcut(&self, record: &Record) -> Result<Option<Shortcut>, StoreError> {
        if !record.credential.can_have_shortcut() {
            return Ok(None);
        }
        let value = self.read(&row_name(&record.id)).await?.and_then(|row| row.value);
        Ok(value.and_then(|value| postcard::from_bytes(value.expose()).ok()))
    }

    /// For a record that was stored without one. It is not left behind if the record has gone meanwhile.
    pub async fn add_shortcut(&self, to: &Stored, shortcut: &Shortcut) -> Result<(), StoreError> {
        let id = &to.record.id;
        let change = self.set_shortcut(id, Some(shortcut)).await?;
        self.backend.commit(change.into_iter().collect()).await?;
        if self.reread(to).await?.is_none_or(|current| current.revision != to.revision) {
            self.backend.commit(self.set_shortcut(id, None).await?.into_iter().collect()).await?;
        }
        Ok(())
    }

    /// What must be committed with a change of the record from `old` to `new`.
    pub(in crate::store) async fn shortcut_change(
        &self,
        id: &CredentialId,
        old: Option<&Record>,
        new: Option<&Record>,
    ) -> Result<Option<Change>, StoreError> {
        let [old_key, new_key] = [old, new].map(|it| it.map(|it| it.credential.key_pem()));
        if old_key == new_key {
            return Ok(None);
        }
        self.set_shortcut(id, new.and_then(|record| record.credential.shortcut())).await
    }

    pub(super) async fn set_shortcut(
        &self,
        id: &CredentialId,
        shortcut: Option<&Shortcut>,
    ) -> Result<Option<Change>, StoreError> {
        let (name, value) = (row_name(id), shortcut.map(postcard::to_stdvec).transpose());
        let value = value.map_err(StoreError::unavailable)?;
        let revision = self.read(&name).await?.map(|row| row.revision);
        let is_needed = revision.is_some() || value.is_some();
        is_needed.then(|| self.change(&name, revision.as_ref(), value.as_deref())).transpose()
    }
}

fn row_name(id: &CredentialId) -> RowName {
    RowName { table: Table::Shortcuts as u8, ..credentials::row_name(id) }
}
