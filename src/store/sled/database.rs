//! One opening of a sled database, which lasts until a write fails.

use std::collections::{BTreeMap, HashSet};
use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::ops::Bound;
use std::os::unix::fs::FileExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::{OnceLock, Weak};
use std::thread::{self, JoinHandle};

use parking_lot::Mutex;

use super::tally::{CommitCountFile, TALLY_KEY, Tally};
use super::trees::{Trees, Writes};
use crate::base::files::{self, AtPath, FileError};
use crate::store::StoreError;
use crate::store::backend::{Change, Revision, RowKey};
use crate::store::snapshot::Cursor;

/// sled's default is 1 GiB. The kernel caches the file as well.
const CACHE_BYTES: u64 = 8 << 20;
/// sled evicts from each of its cache's 256 shards only at every 64th use of that shard, so
/// scattered reads would leave hundreds of megabytes behind. Each read counts as this many more.
const EXTRA_USES: usize = 15;
/// The fewest rows in a page that has been split.
const ROWS_IN_A_PAGE: usize = 8;
/// After one failed write sled must be opened again, so writes stop while there is still room.
const RESERVE_FOR_NEW_ROWS: u64 = 64 << 20;
/// Locking, destroying and renewing go on for longer. The rest is left for the audit log.
const RESERVE: u64 = 16 << 20;
/// Several of sled's segments.
const PROBE_BYTES: usize = 2 << 20;

pub(super) struct OpenDatabase {
    trees: Trees,
    path: PathBuf,
    /// The file that sled writes.
    log: File,
    /// The files to which sled has written pages of over 128 KiB.
    synced_blobs: Mutex<HashSet<OsString>>,
    pub count_file: CommitCountFile,
    /// Makes comparing and writing one step. Flushes wait outside it, so they overlap.
    /// It holds the snapshots that are being read.
    pub writer: Mutex<Vec<Weak<Mutex<Cursor>>>>,
    /// Why a write failed. Later ones would fail too, and spoil the pages that they touch.
    pub failure: OnceLock<String>,
    /// After a failed write of a page of over 128 KiB, sled never ends a flush, and closing
    /// begins with one. This thread tries it, and if it hangs keeps the database from closing.
    last_flush: OnceLock<io::Result<JoinHandle<()>>>,
}

impl OpenDatabase {
    /// No other process may be using `path`.
    pub fn new(path: &Path) -> Result<Self, StoreError> {
        clear_unfinished_start(path)?;
        // Every commit flushes, so a timer would have nothing to do.
        let settings =
            sled::Config::new().path(path).cache_capacity(CACHE_BYTES).flush_every_ms(None);
        // Some damage makes sled panic.
        let opened = catch_unwind(AssertUnwindSafe(|| Trees::open(&settings)))
            .map_err(|_| StoreError::DamagedFile(path.into()))?;
        let trees = opened.map_err(|error| match error.to_string() {
            text if text.contains("could not acquire lock") => StoreError::InUse(path.into()),
            _ => fault(path, &error),
        })?;
        let open = Self {
            trees,
            path: path.into(),
            log: File::open(path.join("db")).at(path)?,
            synced_blobs: Mutex::default(),
            count_file: CommitCountFile::open(path)?,
            writer: Mutex::default(),
            failure: OnceLock::new(),
            last_flush: OnceLock::new(),
        };
        match open.count_file.commits() {
            None => open.take_stock()?,
            Some(noted) if open.tally()?.commits < noted => return Err(open.count_file.loss()),
            Some(_) => {}
        }
        Ok(open)
    }

    /// Whether it could be closed, and the files could grow again, since opening writes.
    pub fn can_reopen(&self) -> bool {
        let probe = || {
            let (file, end) = (tempfile::tempfile_in(&self.path)?, self.log.metadata()?.len());
            // At the log's end, since a limit on the size of files counts from the start.
            file.write_all_at(&vec![1; PROBE_BYTES], end)?;
            file.sync_data()
        };
        let can_close = matches!(self.last_flush.get(), Some(Ok(flush)) if flush.is_finished());
        can_close && self.check_room(&[]).is_ok() && probe().is_ok()
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<sled::IVec>, StoreError> {
        let row = self.trees.get(key).map_err(|error| self.unreadable(&error))?;
        self.hasten_eviction(key);
        Ok(row)
    }

    fn hasten_eviction(&self, key: &[u8]) {
        (0..EXTRA_USES).for_each(|_| drop(self.trees.main.contains_key(key)));
    }

    /// The pages that a failed write touched are neither on the disk nor kept in memory.
    fn unreadable(&self, error: &sled::Error) -> StoreError {
        match (self.failure.get(), error) {
            (Some(cause), sled::Error::Io(_)) => {
                StoreError::WriteFailed(self.path.clone(), cause.clone())
            }
            _ => fault(&self.path, error),
        }
    }

    pub fn tally(&self) -> Result<Tally, StoreError> {
        self.get(TALLY_KEY)?
            .and_then(|bytes| Tally::decode(&bytes))
            .ok_or_else(|| self.count_file.loss())
    }

    /// Takes the rows that are there for the right ones.
    fn take_stock(&self) -> Result<(), StoreError> {
        let mut tally = Tally::default();
        for row in self.rows(Bound::Excluded(TALLY_KEY.into())) {
            let (key, sealed) = row?;
            tally.toggle(&key, &sealed);
        }
        self.apply(Writes::default(), tally)
            .and_then(|()| self.flush(tally))
            .map_err(|error| fault(&self.path, &error))
    }

    pub fn rows(
        &self,
        start: Bound<RowKey>,
    ) -> impl Iterator<Item = Result<(RowKey, Vec<u8>), StoreError>> {
        self.trees.rows(start).enumerate().map(|(position, row)| {
            let (key, sealed) = row.map_err(|error| self.unreadable(&error))?;
            if position % ROWS_IN_A_PAGE == 0 {
                self.hasten_eviction(&key);
            }
            Ok((key.to_vec(), sealed.to_vec()))
        })
    }

    pub fn commit(&self, changes: Vec<Change>) -> Result<bool, StoreError> {
        if changes.is_empty() {
            return Ok(self.failure.get().is_none() && self.flush_all().is_ok());
        }
        let mut snapshots = self.writer.lock();
        if let Some(cause) = self.failure.get() {
            return Err(StoreError::WriteFailed(self.path.clone(), cause.clone()));
        }
        self.check_room(&changes)?;
        snapshots.retain(|cursor| cursor.strong_count() > 0);
        let mut writes = BTreeMap::new();
        for Change { key, expected, sealed } in changes {
            let row = self.get(&key)?;
            if row.as_deref().map(Revision::of) != expected {
                return Ok(false);
            }
            writes.insert(key, (row, sealed));
        }
        let (mut batch, mut tally) = (Writes::default(), self.tally()?);
        for (key, (old, new)) in writes {
            for cursor in snapshots.iter().filter_map(Weak::upgrade) {
                cursor.lock().before_change(&key, old.as_deref());
            }
            for row in [old.as_deref(), new.as_deref()].into_iter().flatten() {
                tally.toggle(&key, row);
            }
            batch.replace(&key, old.as_deref(), new);
        }
        tally.commits += 1;
        let applied = self.apply(batch, tally);
        drop(snapshots);
        applied.and_then(|()| self.flush(tally)).map(|()| true).map_err(|error| {
            let cause = self.failure.get_or_init(|| error.to_string());
            let database = self.trees.main.clone();
            self.last_flush
                .get_or_init(|| thread::Builder::new().spawn(move || drop(database.flush())));
            StoreError::WriteFailed(self.path.clone(), cause.clone())
        })
    }

    fn apply(&self, mut batch: Writes, tally: Tally) -> sled::Result<()> {
        batch.replace(TALLY_KEY, None, Some(tally.encode()));
        self.trees.apply(&batch)?;
        Ok(self.sync_blobs()?)
    }

    /// sled ends with `sync_file_range`, which leaves out the file's size and the drive's cache.
    fn flush(&self, tally: Tally) -> sled::Result<()> {
        self.flush_all().map(|()| self.count_file.note(tally.commits))
    }

    fn flush_all(&self) -> sled::Result<()> {
        self.trees.main.flush()?;
        Ok(self.log.sync_data()?)
    }

    /// sled never syncs these. No writer may run meanwhile, so that each is complete.
    fn sync_blobs(&self) -> io::Result<()> {
        let directory = self.path.join("blobs");
        let names = fs::read_dir(&directory)?.map(|entry| Ok(entry?.file_name()));
        let names = names.collect::<io::Result<HashSet<_>>>()?;
        let mut synced = self.synced_blobs.lock();
        for name in names.difference(&synced) {
            match File::open(directory.join(name)) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                blob => blob?.sync_data()?,
            }
        }
        if !names.is_subset(&synced) {
            File::open(directory)?.sync_all()?;
        }
        *synced = names;
        Ok(())
    }

    fn check_room(&self, changes: &[Change]) -> Result<(), StoreError> {
        let adds = changes.iter().any(|change| change.expected.is_none());
        let reserve = if adds { RESERVE_FOR_NEW_ROWS } else { RESERVE };
        let size: usize = changes.iter().flat_map(|change| &change.sealed).map(Vec::len).sum();
        // A file system that cannot say how large it is gets the benefit of the doubt.
        let disk = nix::sys::statvfs::fstatvfs(&self.log).ok().filter(|disk| disk.blocks() > 0);
        match disk.map(|disk| disk.blocks_available().saturating_mul(disk.fragment_size())) {
            Some(free) if free < reserve + size as u64 => {
                Err(StoreError::Full { path: self.path.clone(), free, reserve })
            }
            _ => Ok(()),
        }
    }
}

/// sled takes a snapshot that it never finished for its newest. It also writes its settings in two
/// pieces, before it makes the log. Either would pass for damage ever after.
fn clear_unfinished_start(path: &Path) -> Result<(), FileError> {
    let is_new = !path.join("db").try_exists().at(path)?;
    for file in files::list(path)? {
        if file.extension().is_some_and(|suffix| suffix == "generating")
            || (is_new && file.ends_with("conf"))
        {
            fs::remove_file(&file).at(&file)?;
        }
    }
    Ok(())
}

fn fault(path: &Path, error: &sled::Error) -> StoreError {
    match error {
        sled::Error::Corruption { .. } => StoreError::DamagedFile(path.into()),
        _ => StoreError::Unavailable(format!("{}: {error}", path.display())),
    }
}
