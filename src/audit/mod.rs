//! The audit trail: one hash-chained JSON line for each decision.
//!
//! `docs/reference/audit.md` has the format.

mod entry;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod line;
mod ration;
mod search;
mod segment;
mod verify;
mod writer;

pub use entry::{Entry, Moment, Outcome};
pub use line::Line;
pub use search::{Query, SearchOrder, search};
pub use verify::verify;

use std::io;
use std::ops::ControlFlow;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::time::{Duration, Instant};

use nix::unistd::{geteuid, setfsgid, setfsuid};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use ration::Ration;
use writer::Writer;

/// Everybody who appends waits for the answer, so only a stuck disk fills the queue.
const MAX_QUEUED: usize = 16_384;
const MAX_BATCH: usize = 1024;
const WRITE_TIME: Duration = Duration::from_secs(20);
const FAILURE_MEMORY: Duration = Duration::from_secs(30);

#[derive(Clone, Debug, thiserror::Error)]
#[error("the audit trail cannot be written: {0}")]
pub struct AuditError(String);

/// How far a line must get before its caller goes on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Durability {
    /// It survives the process. The next durable line takes it to the disk.
    Written,
    Durable,
    /// Durable, and after the count of whatever has been left out.
    Last,
}

struct Pending {
    entry: Entry,
    depth: Durability,
    done: oneshot::Sender<Result<(), AuditError>>,
}

/// Appends from a thread of its own, so that lines which arrive together share one flush.
#[derive(Clone)]
pub struct Audit {
    queue: SyncSender<Box<Pending>>,
    directory: Arc<Path>,
    files_kept: Arc<AtomicUsize>,
    last_failure: Arc<Mutex<Option<(Instant, AuditError)>>>,
}

pub fn directory(storage: &Path) -> PathBuf {
    storage.join("audit")
}

impl Audit {
    /// Touches no file until there is a line to write.
    pub fn start(storage: &Path) -> io::Result<Self> {
        let (queue, pending) = mpsc::sync_channel(MAX_QUEUED);
        let files_kept = Arc::new(AtomicUsize::new(usize::MAX));
        let (storage, directory) = (storage.to_owned(), directory(storage));
        let writer = Writer::new(directory.clone(), segment::FULL_BYTES, Arc::clone(&files_kept));
        std::thread::Builder::new().name("audit".into()).spawn(move || {
            act_as_owner_of(&storage);
            write_all(writer, &pending);
        })?;
        Ok(Self { queue, directory: directory.into(), files_kept, last_failure: Arc::default() })
    }

    pub fn directory(&self) -> &Path {
        &self.directory
    }

    pub fn last_hash(&self) -> Option<String> {
        let mut hash = None;
        let keep = |line: Line| {
            hash = Some(line.hash);
            ControlFlow::Break(())
        };
        search(self.directory(), &Query::default(), SearchOrder::NewestFirst(1), keep).ok()?;
        hash
    }

    /// Until this is called, no file is ever removed.
    pub fn keep_files(&self, count: usize) {
        self.files_kept.store(count, Ordering::Relaxed);
    }

    /// A failure is soon forgotten, since a server that is taken out of service writes no more lines.
    pub fn health(&self) -> Result<(), AuditError> {
        let recent =
            self.last_failure.lock().clone().filter(|(at, _)| at.elapsed() < FAILURE_MEMORY);
        recent.map_or(Ok(()), |(_, error)| Err(error))
    }

    pub async fn append(&self, entry: Entry, depth: Durability) -> Result<(), AuditError> {
        let outcome = self.enqueue(entry, depth).await;
        *self.last_failure.lock() = outcome.clone().err().map(|error| (Instant::now(), error));
        outcome
    }

    async fn enqueue(&self, entry: Entry, depth: Durability) -> Result<(), AuditError> {
        let (done, outcome) = oneshot::channel();
        let stuck = || AuditError("its disk does not answer".into());
        self.queue.try_send(Pending { entry, depth, done }.into()).map_err(|_| stuck())?;
        tokio::time::timeout(WRITE_TIME, outcome)
            .await
            .map_err(|_| stuck())?
            .map_err(|_| stuck())?
    }

    /// For what has happened already, or must go ahead regardless.
    pub async fn note(&self, entry: Entry, depth: Durability) {
        if let Err(error) = self.append(entry, depth).await {
            tracing::error!("{error}");
        }
    }
}

fn write_all(mut writer: Writer, pending: &Receiver<Box<Pending>>) {
    let mut ration = Ration::new(Instant::now());
    loop {
        let first = match pending.recv_timeout(ration.time_left(Instant::now())) {
            Err(RecvTimeoutError::Disconnected) => return,
            first => first.ok(),
        };
        let batch: Vec<_> = first.into_iter().chain(pending.try_iter()).take(MAX_BATCH).collect();
        let flush = batch.iter().any(|each| each.depth != Durability::Written);
        let is_over = ration.time_left(Instant::now()).is_zero()
            || batch.iter().any(|each| each.depth == Durability::Last);
        let summary = if is_over { ration.renew(Instant::now()) } else { Vec::new() };
        if batch.is_empty() && summary.is_empty() {
            continue;
        }
        let entries = batch.iter().map(|each| &each.entry).filter(|entry| ration.admits(entry));
        let outcome = writer
            .append(summary.iter().chain(entries), flush)
            .map_err(|error| AuditError(error.to_string()));
        for each in batch {
            let _ = each.done.send(outcome.clone());
        }
    }
}

/// Root must neither leave files that lock the server out, nor follow links
/// that the server's account has planted. This holds for one thread only.
fn act_as_owner_of(storage: &Path) {
    if let (true, Ok(directory)) = (geteuid().is_root(), storage.metadata()) {
        setfsgid(directory.gid().into());
        setfsuid(directory.uid().into());
    }
}

#[cfg(test)]
mod tests;
