//! The embedded database.

mod database;
pub(super) mod location;
pub(super) mod read_only;
mod tally;
mod trees;

use std::fs::File;
use std::ops::Bound;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use parking_lot::{Mutex, RwLock};

use super::StoreError;
use super::backend::{Backend, Change, Page, RowKey, Snapshot};
use super::snapshot::Cursor;
use crate::base::fair;
use database::OpenDatabase;
use tally::Tally;

/// Between tries to get over a failed write.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Sled(Arc<Shared>);

struct Shared {
    /// Or why it could not be opened again.
    open: RwLock<Result<OpenDatabase, String>>,
    path: PathBuf,
    next_retry: Mutex<Instant>,
    _directory_lock: Option<Arc<File>>,
}

impl Sled {
    pub fn open(path: &Path, directory_lock: Option<Arc<File>>) -> Result<Self, StoreError> {
        Ok(Self(Arc::new(Shared {
            open: Ok(OpenDatabase::new(path)?).into(),
            path: path.into(),
            next_retry: Instant::now().into(),
            _directory_lock: directory_lock,
        })))
    }

    /// Even a read may wait for the disk.
    async fn off_thread<T: Send + 'static>(
        &self,
        work: impl FnOnce(&OpenDatabase) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        let shared = Arc::clone(&self.0);
        let work = move || {
            shared.recover();
            match &*shared.open.read() {
                Ok(open) => work(open),
                Err(cause) => Err(StoreError::WriteFailed(shared.path.clone(), cause.clone())),
            }
        };
        fair::off_thread(work).await.map_err(StoreError::unavailable)?
    }
}

impl Shared {
    /// After a failed write, opens the database again once there is room, as a restart would.
    fn recover(&self) {
        let is_sound = || self.open.read().as_ref().is_ok_and(|open| open.failure.get().is_none());
        if is_sound() {
            return;
        }
        let Some(mut next_retry) = self.next_retry.try_lock() else { return };
        if Instant::now() < *next_retry || is_sound() {
            return;
        }
        if self.open.read().as_ref().map_or(true, OpenDatabase::can_reopen) {
            let mut open = self.open.write();
            // The old one must let go of its lock first.
            *open = Err(String::new());
            *open = OpenDatabase::new(&self.path).map_err(|error| error.to_string());
            match &*open {
                Ok(_) => tracing::info!("writes to {} resume", self.path.display()),
                Err(cause) => tracing::error!("cannot open the database again: {cause}"),
            }
        }
        *next_retry = Instant::now() + RETRY_INTERVAL;
    }
}

#[async_trait]
impl Backend for Sled {
    async fn get(&self, key: RowKey) -> Result<Option<Vec<u8>>, StoreError> {
        self.off_thread(move |open| Ok(open.get(&key)?.map(|row| row.to_vec()))).await
    }

    async fn scan(&self, prefix: RowKey, after: RowKey, limit: usize) -> Result<Page, StoreError> {
        self.off_thread(move |open| {
            let start = if after < prefix {
                Bound::Included(prefix.clone())
            } else {
                Bound::Excluded(after)
            };
            open.rows(start)
                .take_while(|row| row.as_ref().map_or(true, |(key, _)| key.starts_with(&prefix)))
                .take(limit)
                .collect()
        })
        .await
    }

    async fn commit(&self, changes: Vec<Change>) -> Result<bool, StoreError> {
        self.off_thread(|open| open.commit(changes)).await
    }

    async fn snapshot(&self) -> Result<Box<dyn Snapshot>, StoreError> {
        let cursor = Arc::default();
        let watched = Arc::downgrade(&cursor);
        let begin = |open: &OpenDatabase| {
            let mut snapshots = open.writer.lock();
            snapshots.retain(|cursor| cursor.strong_count() > 0);
            snapshots.push(watched);
            // A commit that failed may have been applied in part.
            open.failure.get().is_none().then(|| open.tally()).transpose()
        };
        let unread = self.off_thread(begin).await?;
        Ok(Box::new(SledSnapshot { sled: self.clone(), cursor, unread }))
    }
}

struct SledSnapshot {
    sled: Sled,
    cursor: Arc<Mutex<Cursor>>,
    /// Of the rows still to come.
    unread: Option<Tally>,
}

#[async_trait]
impl Snapshot for SledSnapshot {
    async fn next_page(&mut self) -> Result<Page, StoreError> {
        let cursor = Arc::clone(&self.cursor);
        let read = move |open: &OpenDatabase| {
            let watched = open.writer.lock();
            if !watched.iter().any(|each| each.as_ptr() == Arc::as_ptr(&cursor)) {
                return Err(StoreError::unavailable("the database was opened again; try again"));
            }
            let mut cursor = cursor.lock();
            let live = open.rows(Bound::Excluded(cursor.after()));
            cursor.next_page(live)
        };
        let page = self.sled.off_thread(read).await?;
        if let Some(unread) = &mut self.unread {
            page.iter().for_each(|(key, sealed)| unread.toggle(key, sealed));
            if page.is_empty() && unread.rows != 0 {
                return self.sled.off_thread(|open| Err(open.count_file.loss())).await;
            }
        }
        Ok(page)
    }
}
