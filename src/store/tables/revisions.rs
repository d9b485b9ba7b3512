//! What it takes to keep a summary of the credentials up to date: listing their revisions,
//! and fetching rows apart from opening them.

use tokio::sync::broadcast;

use super::credentials::{decode, row_name};
use crate::base::text::Text;
use crate::protocol::CredentialId;
use crate::store::changes::{Handle, TABLE};
use crate::store::rows::Row;
use crate::store::{Revision, Store, StoreError, Stored};

/// A credential's row. Opening many takes long, and belongs on another thread.
pub struct Unopened {
    pub handle: Handle,
    sealed: Vec<u8>,
}

impl Unopened {
    pub fn revision(&self) -> Revision {
        Revision::of(&self.sealed)
    }

    pub fn open(&self, store: &Store) -> Result<Stored, StoreError> {
        decode(Row::open(&store.seal, self.handle.key(), &self.sealed))
    }
}

impl Store {
    pub fn handle(&self, id: &CredentialId) -> Option<Handle> {
        Handle::of(&self.seal.row_key(&row_name(id)))
    }

    /// The credentials that are written or removed through this process from now on.
    pub fn changes(&self) -> broadcast::Receiver<Handle> {
        self.changes.subscribe()
    }

    /// In order. None at all is the end.
    pub async fn revisions(
        &self,
        after: Option<Handle>,
        limit: usize,
    ) -> Result<Vec<(Handle, Revision)>, StoreError> {
        let after = after.map(Handle::key).unwrap_or_default();
        let listed = self.backend.revisions(vec![TABLE], after, limit).await?.into_iter();
        Ok(listed.filter_map(|(key, revision)| Some((Handle::of(&key)?, revision))).collect())
    }

    pub async fn unopened(&self, handle: Handle) -> Result<Option<Unopened>, StoreError> {
        Ok(self.backend.get(handle.key()).await?.map(|sealed| Unopened { handle, sealed }))
    }

    /// In order: those under `username`, or all.
    pub async fn unopened_page(
        &self,
        username: Option<&Text>,
        after: Option<Handle>,
        limit: usize,
    ) -> Result<Vec<Unopened>, StoreError> {
        let prefix =
            username.map_or(vec![TABLE], |name| self.seal.group_prefix(TABLE, name.as_bytes()));
        let after = after.map(Handle::key).unwrap_or_default();
        let page = self.backend.scan(prefix, after, limit).await?.into_iter();
        Ok(page
            .filter_map(|(key, sealed)| Some(Unopened { handle: Handle::of(&key)?, sealed }))
            .collect())
    }
}
