//! What a database must do for us. It sees neither names nor contents.

use async_trait::async_trait;
use serde::{Deserialize, Serialize};

use super::StoreError;

pub type RowKey = Vec<u8>;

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
    async fn scan(
        &self,
        prefix: RowKey,
        after: RowKey,
        limit: usize,
    ) -> Result<Vec<(RowKey, Vec<u8>)>, StoreError>;

    /// Makes all the changes, durably, if every row is as expected. Otherwise
    /// makes none and returns `false`.
    async fn commit(&self, changes: Vec<Change>) -> Result<bool, StoreError>;
}
