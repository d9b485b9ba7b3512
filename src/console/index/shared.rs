//! Keeping the [`Index`] current while the console is in use, and forgetting it afterwards.
//!
//! Rows are read and their summaries filed under one lock, a page at a time, so an older reading
//! never replaces a newer one. Unsealing, verifying and searching run on blocking threads.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{Mutex, Notify, OwnedMappedMutexGuard, OwnedMutexGuard, watch};
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};

use super::entries::{Index, Scan};
use super::summary::{CredentialSummary, Examined};
use crate::base::text::Text;
use crate::pki::TrustStore;
use crate::repository::Repository;
use crate::store::{Handle, Store, StoreError, Unopened};

const KEPT_FOR: Duration = Duration::from_secs(30 * 60);
const PAGE_ROWS: usize = 256;
/// So many rows are fetched one by one, or verified, in a moment.
const FEW: usize = 32;
/// For a store this small, a page waits a little for the work to be done.
const SMALL: usize = 2000;
const PATIENCE: Duration = Duration::from_millis(400);
const LOOK_INTERVAL: Duration = Duration::from_secs(1);
const PAUSE_AFTER_ERROR: Duration = Duration::from_secs(5);

type Locked = OwnedMappedMutexGuard<Option<Index>, Index>;

pub struct SharedIndex {
    repository: Arc<Repository>,
    index: Arc<Mutex<Option<Index>>>,
    last_use: parking_lot::Mutex<Instant>,
    wanted: Notify,
    steps: watch::Sender<()>,
}

impl SharedIndex {
    pub fn new(repository: Arc<Repository>) -> Arc<Self> {
        Arc::new(Self {
            repository,
            index: Arc::default(),
            last_use: Instant::now().into(),
            wanted: Notify::new(),
            steps: watch::Sender::new(()),
        })
    }

    /// Answers from what there is. The credentials of `username` are among it from the start.
    pub async fn ask<T: Send + 'static>(
        &self,
        username: Option<Text>,
        question: impl FnOnce(&Index) -> T + Send + 'static,
    ) -> Result<T, StoreError> {
        *self.last_use.lock() = Instant::now();
        let mut index = self.lock().await;
        index.plan(self.repository.site().trust);
        self.wanted.notify_one();
        self.catch_up(&mut index).await?;
        if username.is_some() && !index.is_whole() {
            let rows = self.store().unopened_page(username.as_ref(), None, PAGE_ROWS).await?;
            self.file(&mut index, rows).await?;
        }
        if index.summaries.len() <= SMALL {
            drop(index);
            let _ = timeout(PATIENCE, self.settled()).await;
            index = self.lock().await;
        }
        off_thread(move || question(&index)).await
    }

    async fn settled(&self) {
        let mut steps = self.steps.subscribe();
        let is_settled = |index: Locked| {
            index.summaries.len() > SMALL || (index.scan.is_none() && index.count_unexamined() == 0)
        };
        while !is_settled(self.lock().await) && steps.changed().await.is_ok() {}
    }

    pub async fn keep(self: Arc<Self>) {
        loop {
            self.wanted.notified().await;
            while self.is_in_use() {
                match self.step().await {
                    Ok(true) => self.steps.send_replace(()),
                    Ok(false) => drop(timeout(LOOK_INTERVAL, self.wanted.notified()).await),
                    Err(error) => {
                        tracing::warn!("the console cannot read the store: {error}");
                        sleep(PAUSE_AFTER_ERROR).await;
                    }
                }
            }
            self.index.lock().await.take_if(|_| !self.is_in_use());
        }
    }

    fn is_in_use(&self) -> bool {
        self.last_use.lock().elapsed() < KEPT_FOR
    }

    /// Says whether there was anything to do.
    async fn step(&self) -> Result<bool, StoreError> {
        let mut index = self.lock().await;
        self.catch_up(&mut index).await?;
        if let Some(scan) = index.scan {
            return self.walk(&mut index, scan).await.map(|()| true);
        }
        let (handles, trust) = (index.unexamined(FEW), Arc::clone(&index.trust));
        drop(index);
        if handles.is_empty() {
            return Ok(false);
        }
        self.examine(handles, trust).await.map(|()| true)
    }

    async fn walk(&self, index: &mut Index, scan: Scan) -> Result<(), StoreError> {
        let listed = self.store().revisions(scan.after, PAGE_ROWS).await?;
        index.compare(scan, &listed);
        if index.stale.len() > FEW {
            let mut rows = self.store().unopened_page(None, scan.after, PAGE_ROWS).await?;
            rows.retain(|row| index.stale.contains(&row.handle));
            self.file(index, rows).await?;
        }
        self.catch_up(index).await
    }

    async fn catch_up(&self, index: &mut Index) -> Result<(), StoreError> {
        index.hear_changes();
        let stale: Vec<_> = index.stale.iter().copied().collect();
        for handles in stale.chunks(PAGE_ROWS) {
            let rows = self.fetch(handles).await?;
            self.file(index, rows).await?;
            for handle in handles {
                if index.stale.remove(handle) {
                    index.summaries.remove(handle);
                }
            }
        }
        Ok(())
    }

    async fn file(&self, index: &mut Index, rows: Vec<Unopened>) -> Result<(), StoreError> {
        let trust = (rows.len() <= FEW).then(|| Arc::clone(&index.trust));
        for (handle, summary) in self.summaries(rows, trust).await? {
            index.stale.remove(&handle);
            index.summaries.insert(handle, summary);
        }
        Ok(())
    }

    /// Holds no lock meanwhile, so a verdict counts only if its row and the trust are unchanged.
    async fn examine(
        &self,
        handles: Vec<Handle>,
        trust: Arc<TrustStore>,
    ) -> Result<(), StoreError> {
        let summaries =
            self.summaries(self.fetch(&handles).await?, Some(Arc::clone(&trust))).await?;
        let mut index = self.lock().await;
        if !Arc::ptr_eq(&trust, &index.trust) {
            return Ok(());
        }
        for (handle, summary) in summaries {
            if let Some(old) =
                index.summaries.get_mut(&handle).filter(|old| old.stamp == summary.stamp)
            {
                old.take_verdict(&summary);
            }
        }
        for handle in handles {
            if index
                .summaries
                .get(&handle)
                .is_some_and(|summary| summary.examined != Examined::Lately)
            {
                index.stale.insert(handle);
            }
        }
        Ok(())
    }

    /// Leaves out those that are gone.
    async fn fetch(&self, handles: &[Handle]) -> Result<Vec<Unopened>, StoreError> {
        let mut rows = Vec::new();
        for handle in handles {
            rows.extend(self.store().unopened(*handle).await?);
        }
        Ok(rows)
    }

    async fn summaries(
        &self,
        rows: Vec<Unopened>,
        trust: Option<Arc<TrustStore>>,
    ) -> Result<Vec<(Handle, CredentialSummary)>, StoreError> {
        let store = self.store().clone();
        let summary = move |row: Unopened| match row.open(&store) {
            Ok(stored) => (row.handle, CredentialSummary::of(&stored, trust.as_deref())),
            Err(error) => (row.handle, CredentialSummary::damaged(error, &row.revision())),
        };
        off_thread(move || rows.into_iter().map(summary).collect()).await
    }

    async fn lock(&self) -> Locked {
        OwnedMutexGuard::map(Arc::clone(&self.index).lock_owned().await, |index| {
            index.get_or_insert_with(|| {
                Index::new(self.store().changes(), self.repository.site().trust)
            })
        })
    }

    fn store(&self) -> &Store {
        self.repository.store()
    }
}

async fn off_thread<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, StoreError> {
    spawn_blocking(work).await.map_err(|error| StoreError::Unavailable(error.to_string()))
}
