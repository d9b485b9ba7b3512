//! Hearing of this process's own writes to credentials.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use tokio::sync::broadcast;

use super::backend::{Backend, Change, Page, RowKey, Snapshot};
use super::tables::Table;
use super::{Revision, StoreError};

pub(super) const TABLE: u8 = Table::Credentials as u8;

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

    pub(super) fn of(key: &[u8]) -> Option<Self> {
        key.strip_prefix(&[TABLE])?.try_into().ok().map(Self)
    }

    pub(super) fn key(self) -> RowKey {
        [&[TABLE][..], &self.0].concat()
    }
}

impl fmt::Display for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

/// It lies under the admin socket too, so it sees what admin commands write.
pub(super) struct NotifyingBackend {
    inner: Arc<dyn Backend>,
    changes: broadcast::Sender<Handle>,
}

impl NotifyingBackend {
    pub fn around(inner: Arc<dyn Backend>) -> (Arc<dyn Backend>, broadcast::Sender<Handle>) {
        let changes = broadcast::Sender::new(CHANGES_KEPT);
        (Arc::new(Self { inner, changes: changes.clone() }), changes)
    }
}

#[async_trait]
impl Backend for NotifyingBackend {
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
