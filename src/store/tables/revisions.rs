//! What it takes to keep a summary of the credentials up to date: listing their revisions,
//! fetching rows apart from opening them, and hearing of this process's own writes.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use tokio::sync::broadcast;

use super::credentials::{decode, row_name};
use crate::base::text::Text;
use crate::protocol::CredentialId;
use crate::store::backend::{Backend, Change, Page, RowKey, Snapshot};
use crate::store::rows::{Row, Table};
use crate::store::{Revision, Store, StoreError, Stored};

const TABLE: u8 = Table::Credentials as u8;
/// A listener that falls further behind is told so, and must compare revisions.
const CHANGES_KEPT: usize = 1024;

/// Where a credential is filed. It gives no name away, and holds until the seal key changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Handle([u8; 32]);

impl Handle {
    pub fn parse(text: &str) -> Option<Self> {
        hex::FromHex::from_hex(text).ok().map(Self)
    }

    /// Handles are spread evenly, so this share of them come before this one.
    pub fn percentile(self) -> usize {
        let [first, ..] = self.0;
        usize::from(first) * 100 / 256
    }

    fn of(key: &[u8]) -> Option<Self> {
        key.strip_prefix(&[TABLE])?.try_into().ok().map(Self)
    }

    fn key(self) -> RowKey {
        [&[TABLE][..], &self.0].concat()
    }
}

impl fmt::Display for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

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

/// It lies under the admin socket too, so it sees what admin commands write.
pub(in crate::store) struct Announcing {
    inner: Arc<dyn Backend>,
    changes: broadcast::Sender<Handle>,
}

impl Announcing {
    pub fn around(inner: Arc<dyn Backend>) -> (Arc<dyn Backend>, broadcast::Sender<Handle>) {
        let changes = broadcast::Sender::new(CHANGES_KEPT);
        (Arc::new(Self { inner, changes: changes.clone() }), changes)
    }
}

#[async_trait]
impl Backend for Announcing {
    async fn get(&self, key: RowKey) -> Result<Option<Vec<u8>>, StoreError> {
        self.inner.get(key).await
    }

    async fn scan(&self, prefix: RowKey, after: RowKey, limit: usize) -> Result<Page, StoreError> {
        self.inner.scan(prefix, after, limit).await
    }

    async fn revisions(
        &self,
        prefix: RowKey,
        after: RowKey,
        limit: usize,
    ) -> Result<Vec<(RowKey, Revision)>, StoreError> {
        self.inner.revisions(prefix, after, limit).await
    }

    async fn commit(&self, changes: Vec<Change>) -> Result<bool, StoreError> {
        let handles: Vec<_> = changes.iter().filter_map(|change| Handle::of(&change.key)).collect();
        // Even a commit that reports an error may have been made.
        let outcome = self.inner.commit(changes).await;
        for handle in handles {
            let _ = self.changes.send(handle);
        }
        outcome
    }

    async fn snapshot(&self) -> Result<Box<dyn Snapshot>, StoreError> {
        self.inner.snapshot().await
    }
}
