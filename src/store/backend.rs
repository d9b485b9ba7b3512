//! What a database must do for us. It sees neither names nor contents.

use std::sync::Arc;

use async_trait::async_trait;
use serde::{Deserialize, Serialize};

use super::StoreError;

pub type RowKey = Vec<u8>;
/// Keys with their sealed rows.
pub type Page = Vec<(RowKey, Vec<u8>)>;

/// Roughly how much of a snapshot is in memory at once.
pub(super) const PAGE_BYTES: usize = 1 << 20;

/// Tells one write of a row from every other: the row's first bytes, which
/// hold its random nonce.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Revision(Vec<u8>);

impl Revision {
    pub const LEN: usize = 25;

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn of(sealed: &[u8]) -> Self {
        Self(sealed.iter().copied().take(Self::LEN).collect())
    }
}

/// One conditional write. `None` is an absent row, on either side.
#[derive(Clone, Serialize, Deserialize)]
pub struct Change {
    pub key: RowKey,
    pub expected: Option<Revision>,
    pub sealed: Option<Vec<u8>>,
}

#[async_trait]
pub trait Backend: Send + Sync {
    async fn get(&self, key: RowKey) -> Result<Option<Vec<u8>>, StoreError>;

    /// Up to `limit` rows whose keys begin with `prefix` and sort after `after`, in order.
    async fn scan(&self, prefix: RowKey, after: RowKey, limit: usize) -> Result<Page, StoreError>;

    /// The same rows as [`Backend::scan`], without their contents.
    async fn revisions(
        &self,
        prefix: RowKey,
        after: RowKey,
        limit: usize,
    ) -> Result<Vec<(RowKey, Revision)>, StoreError> {
        let page = self.scan(prefix, after, limit).await?;
        Ok(page.into_iter().map(|(key, sealed)| (key, Revision::of(&sealed))).collect())
    }

    /// Makes all the changes, durably, if every row is as expected. Otherwise
    /// makes none and returns `false`. With no changes, it waits until all that can be read is durable.
    async fn commit(&self, changes: Vec<Change>) -> Result<bool, StoreError>;

    /// Every row as it is now, whatever is committed while they are read.
    async fn snapshot(&self) -> Result<Box<dyn Snapshot>, StoreError>;
}

#[async_trait]
pub trait Snapshot: Send {
    /// The next rows, in order. An empty page is the end, and so is an error.
    async fn next_page(&mut self) -> Result<Page, StoreError>;
}

/// Where a store's database is kept, under the id of the key that seals it.
#[async_trait]
pub(super) trait DatabaseLocation: Send + Sync {
    /// The ids of the databases that are there: one, or none before the first start.
    async fn key_ids(&self) -> Result<Vec<String>, StoreError>;

    /// Creates the database if it is not there.
    async fn open(&self, key_id: &str) -> Result<Arc<dyn Backend>, StoreError>;

    /// Begins an empty database to take the present one's place, perhaps under the same id.
    /// Until it is installed or dropped, the present one can be read, and nobody else writes to it.
    async fn replace(&self, key_id: &str) -> Result<Box<dyn Replacement>, StoreError>;
}

/// If it is dropped, or the process dies, the present database stays as it is.
#[async_trait]
pub(super) trait Replacement: Send {
    async fn add(&mut self, rows: Page) -> Result<(), StoreError>;

    /// In one durable step, this becomes the database and the old one is gone.
    async fn install(self: Box<Self>) -> Result<(), StoreError>;
}
