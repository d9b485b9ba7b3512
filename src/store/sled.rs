//! The embedded database.

use std::ops::Bound;
use std::path::Path;
use std::sync::Arc;

use async_trait::async_trait;
use parking_lot::Mutex;

use super::StoreError;
use super::backend::{Backend, Change, Revision, RowKey};

/// sled's default is 1 GiB. The kernel caches the file as well.
const CACHE_BYTES: u64 = 8 << 20;

#[derive(Clone)]
pub struct Sled {
    database: sled::Db,
    /// Makes comparing and writing one step. Flushes wait outside it, so they overlap.
    writer: Arc<Mutex<()>>,
}

impl Sled {
    pub fn open(path: &Path) -> Result<Self, StoreError> {
        // Every commit flushes, so a timer would have nothing to do.
        let settings =
            sled::Config::new().path(path).cache_capacity(CACHE_BYTES).flush_every_ms(None);
        let database = settings.open().map_err(|error| match error.to_string() {
            text if text.contains("could not acquire lock") => StoreError::InUse(path.into()),
            text => StoreError::Unavailable(format!("{}: {text}", path.display())),
        })?;
        Ok(Self { database, writer: Arc::default() })
    }

    /// Even a read may wait for the disk.
    async fn off_thread<T: Send + 'static>(
        &self,
        work: impl FnOnce(Self) -> sled::Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        let this = self.clone();
        let outcome = tokio::task::spawn_blocking(|| work(this)).await;
        outcome.map_err(StoreError::unavailable)?.map_err(StoreError::unavailable)
    }

    fn apply(&self, changes: Vec<Change>) -> sled::Result<bool> {
        let _writer = self.writer.lock();
        let mut batch = sled::Batch::default();
        for Change { key, expected, sealed } in changes {
            if self.database.get(&key)?.map(|row| Revision::of(&row)) != expected {
                return Ok(false);
            }
            match sealed {
                Some(sealed) => batch.insert(key, sealed),
                None => batch.remove(key),
            }
        }
        self.database.apply_batch(batch).map(|()| true)
    }
}

#[async_trait]
impl Backend for Sled {
    async fn get(&self, key: RowKey) -> Result<Option<Vec<u8>>, StoreError> {
        self.off_thread(|this| Ok(this.database.get(key)?.map(|row| row.to_vec()))).await
    }

    async fn scan(
        &self,
        prefix: RowKey,
        after: RowKey,
        limit: usize,
    ) -> Result<Vec<(RowKey, Vec<u8>)>, StoreError> {
        self.off_thread(move |this| {
            let start =
                if after < prefix { Bound::Included(&prefix) } else { Bound::Excluded(&after) };
            let rows = this.database.range::<&RowKey, _>((start, Bound::Unbounded));
            rows.take_while(|row| row.as_ref().map_or(true, |(key, _)| key.starts_with(&prefix)))
                .take(limit)
                .map(|row| row.map(|(key, sealed)| (key.to_vec(), sealed.to_vec())))
                .collect()
        })
        .await
    }

    async fn commit(&self, changes: Vec<Change>) -> Result<bool, StoreError> {
        self.off_thread(|this| Ok(this.apply(changes)? && this.database.flush().map(|_| true)?))
            .await
    }
}
