//! The table of credentials, grouped by username.

use super::Table;
use crate::base::secret::Secret;
use crate::base::text::Text;
use crate::protocol::CredentialId;
use crate::store::rows::Row;
use crate::store::seal::RowName;
use crate::store::{Record, Revision, Store, StoreError};

/// Each retry means that another writer succeeded, so only a storm exhausts these.
const UPDATE_ATTEMPTS: usize = 100;

#[derive(Clone, Debug)]
pub struct Stored {
    pub record: Record,
    pub revision: Revision,
}

impl Store {
    pub async fn credential(&self, id: &CredentialId) -> Result<Option<Stored>, StoreError> {
        let name = row_name(id);
        let row = self.read(&name).await?;
        row.map(|row| decode(Row { name: Some(name), ..row })).transpose()
    }

    /// The credential as it is now. It is parsed again only if it has changed.
    pub async fn reread(&self, known: &Stored) -> Result<Option<Stored>, StoreError> {
        let name = row_name(&known.record.id);
        match self.read(&name).await? {
            Some(row) if row.revision == known.revision && row.value.is_some() => {
                Ok(Some(known.clone()))
            }
            row => row.map(|row| decode(Row { name: Some(name), ..row })).transpose(),
        }
    }

    /// Visits the credentials under `username`, or all of them, in no useful
    /// order. A damaged one is passed on as an error, and the rest follow.
    pub async fn each_credential(
        &self,
        username: Option<&Text>,
        mut request: impl FnMut(Result<Stored, StoreError>),
    ) -> Result<(), StoreError> {
        let table = Table::Credentials as u8;
        let prefix = username
            .map_or(vec![table], |username| self.seal.group_prefix(table, username.as_bytes()));
        self.scan(prefix, |row| request(decode(row))).await
    }

    /// Replaces a credential with what `decide` makes of it; `None` is absence.
    ///
    /// The check and the write are one step: if another writer comes between
    /// them, `decide` is asked again. The write is durable when this returns.
    pub async fn update_credential<E: From<StoreError>>(
        &self,
        id: &CredentialId,
        mut decide: impl FnMut(Option<&Stored>) -> Result<Option<Record>, E>,
    ) -> Result<(), E> {
        for _ in 0..UPDATE_ATTEMPTS {
            let current = self.credential(id).await?;
            let decided = decide(current.as_ref());
            // An owner who hears that it is gone must be able to rely on that.
            if decided.is_err() && current.is_none() {
                self.backend.commit(Vec::new()).await?;
            }
            let (old, new) = (current.as_ref().map(|current| &current.record), decided?);
            let beside = self.shortcut_change(id, old, new.as_ref()).await?;
            let value = new.map(|record| record.encode());
            let value = value.transpose().map_err(StoreError::unavailable)?;
            let expected = current.as_ref().map(|current| &current.revision);
            let change =
                self.change(&row_name(id), expected, value.as_ref().map(Secret::expose))?;
            if self.backend.commit([change].into_iter().chain(beside).collect()).await? {
                return Ok(());
            }
        }
        Err(StoreError::unavailable("too many writers are changing one credential").into())
    }

    /// Removes the record only if it cannot be read, and says whether it did.
    pub async fn remove_damaged_credential(&self, id: &CredentialId) -> Result<bool, StoreError> {
        let name = row_name(id);
        let Some(row) = self.read(&name).await? else {
            return Ok(false);
        };
        let removal = self.change(&name, Some(&row.revision), None)?;
        let changes = [removal].into_iter().chain(self.set_shortcut(id, None).await?);
        Ok(decode(row).is_err() && self.backend.commit(changes.collect()).await?)
    }
}

pub(in crate::store) fn row_name(id: &CredentialId) -> RowName {
    Table::Credentials.row(id.username.as_bytes(), id.name.as_ref().map_or(&[], Text::as_bytes))
}

pub(in crate::store) fn decode(row: Row) -> Result<Stored, StoreError> {
    match row.value.as_ref().and_then(|value| Record::decode(value.expose())) {
        Some(record) => Ok(Stored { record, revision: row.revision }),
        None => Err(StoreError::Damaged(row.label())),
    }
}
