//! Where sled databases lie, and how one takes another's place.
//!
//! ```text
//! procura.db/KEY_ID/        the database that the key with this id opens
//! procura.db/incoming/      a replacement that is being filled, and counts for nothing
//! procura.db/KEY_ID.ready/  a complete replacement, which has superseded the others
//! ```
//!
//! The rename to `.ready` decides. Whoever next takes the lock finishes what follows it.
//! Opening sled writes to it, so the key's id in the name lets a wrong key be refused first.

use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;

use super::Sled;
use crate::base::files::{self, AtPath, FileError};
use crate::store::backend::{Backend, Change, DatabaseLocation, Page, Replacement};
use crate::store::socket::RemoteBackend;
use crate::store::{SealKey, StoreError};

pub(in crate::store) const DATABASES: &str = "procura.db";
const INCOMING: &str = "incoming";
const READY: &str = ".ready";
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub(in crate::store) struct SledLocation {
    storage: PathBuf,
    databases: PathBuf,
    /// On the storage directory, since a lock inside a database would be replaced with it.
    lock: Arc<File>,
}

impl SledLocation {
    /// Keeps other processes out until this, and all that it opened, is dropped.
    pub async fn lock(storage: &Path) -> Result<Self, StoreError> {
        let lock = File::open(storage).at(storage)?;
        patiently(storage, || match lock.try_lock() {
            Ok(()) => Ok(()),
            Err(TryLockError::WouldBlock) => Err(StoreError::InUse(storage.into())),
            Err(TryLockError::Error(error)) => Ok(Err(error).at(storage)?),
        })
        .await?;
        let location =
            Self { storage: storage.into(), databases: storage.join(DATABASES), lock: lock.into() };
        location.settle()?;
        Ok(location)
    }

    /// Whether a replacement was cut short where only [`Self::lock`] can go on.
    pub fn is_unsettled(storage: &Path) -> Result<bool, FileError> {
        let names = names(&storage.join(DATABASES))?;
        Ok(names == [INCOMING] || names.iter().any(|name| ready_id(name).is_some()))
    }

    fn settle(&self) -> Result<(), FileError> {
        let names = names(&self.databases)?;
        if let Some((ready, id)) = names.iter().find_map(|name| Some((name, ready_id(name)?))) {
            // The rename that decided must be on the disk before anything is removed.
            files::sync_directory(&self.databases)?;
            for superseded in names.iter().filter(|name| SealKey::is_id(name)) {
                remove(&self.databases.join(superseded))?;
            }
            self.rename(ready, id)?;
        }
        // On its own it stays, so that no server takes the store for a new one.
        if names.iter().any(|name| SealKey::is_id(name)) {
            remove(&self.databases.join(INCOMING))?;
        }
        Ok(())
    }

    fn rename(&self, from: &str, to: &str) -> Result<(), FileError> {
        let to = self.databases.join(to);
        fs::rename(self.databases.join(from), &to).at(&to)?;
        files::sync_directory(&self.databases)
    }

    async fn open_named(&self, name: &str) -> Result<Sled, StoreError> {
        let path = self.databases.join(name);
        files::create_private_directory(&path)?;
        // sled's threads may keep its own lock for a moment after it is closed.
        let open = || Sled::open(&path, Some(Arc::clone(&self.lock)));
        let database = patiently(&self.storage, open).await?;
        for directory in [&path, &self.databases, &self.storage] {
            files::sync_directory(directory)?;
        }
        Ok(database)
    }
}

#[async_trait]
impl DatabaseLocation for SledLocation {
    async fn key_ids(&self) -> Result<Vec<String>, StoreError> {
        let mut names = names(&self.databases)?;
        names.retain(|name| name != INCOMING);
        Ok(names)
    }

    async fn open(&self, key_id: &str) -> Result<Arc<dyn Backend>, StoreError> {
        if Self::is_unsettled(&self.storage)? {
            return Err(StoreError::Interrupted(self.storage.clone()));
        }
        Ok(Arc::new(self.open_named(key_id).await?))
    }

    async fn replace(&self, key_id: &str) -> Result<Box<dyn Replacement>, StoreError> {
        let incoming = self.databases.join(INCOMING);
        // Emptied and not removed, for it may be all that marks an unfinished restore.
        files::create_private_directory(&incoming)?;
        files::list(&incoming)?.iter().try_for_each(|path| remove(path))?;
        let database = self.open_named(INCOMING).await?;
        let place = ScratchDirectory(self.clone());
        Ok(Box::new(Incoming { database, place, key_id: key_id.into(), rows: 0 }))
    }
}

struct Incoming {
    database: Sled,
    place: ScratchDirectory,
    key_id: String,
    rows: usize,
}

/// Gives the space back if the replacement is abandoned.
struct ScratchDirectory(SledLocation);

impl Drop for ScratchDirectory {
    fn drop(&mut self) {
        let _ = self.0.settle();
    }
}

#[async_trait]
impl Replacement for Incoming {
    async fn add(&mut self, rows: Page) -> Result<(), StoreError> {
        self.rows += rows.len();
        let new = |(key, sealed)| Change { key, expected: None, sealed: Some(sealed) };
        match self.database.commit(rows.into_iter().map(new).collect()).await? {
            true => Ok(()),
            false => Err(StoreError::unavailable("two rows have one key")),
        }
    }

    async fn install(self: Box<Self>) -> Result<(), StoreError> {
        let Self { database, place, key_id, rows } = *self;
        let (location, incoming) = (&place.0, place.0.databases.join(INCOMING));
        drop(database);
        // The only other copy is about to go, so see that this one opens and is whole.
        if count(location.open_named(INCOMING).await?).await? != rows {
            return Err(StoreError::DamagedFile(incoming));
        }
        sync_tree(&incoming)?;
        location.rename(INCOMING, &format!("{key_id}{READY}"))?;
        Ok(location.settle()?)
    }
}

async fn count(database: Sled) -> Result<usize, StoreError> {
    let (mut snapshot, mut rows) = (database.snapshot().await?, 0);
    loop {
        match snapshot.next_page().await?.len() {
            0 => return Ok(rows),
            more => rows += more,
        }
    }
}

/// An admin command holds the store for a moment, and a server for good.
async fn patiently<T>(
    storage: &Path,
    attempt: impl Fn() -> Result<T, StoreError>,
) -> Result<T, StoreError> {
    let deadline = Instant::now() + PATIENCE;
    loop {
        match attempt() {
            Err(StoreError::InUse(_)) => {}
            settled => return settled,
        }
        if Instant::now() > deadline || matches!(RemoteBackend::connect(storage).await, Ok(Some(_)))
        {
            return Err(StoreError::InUse(storage.into()));
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}

fn ready_id(name: &str) -> Option<&str> {
    name.strip_suffix(READY).filter(|id| SealKey::is_id(id))
}

fn names(databases: &Path) -> Result<Vec<String>, FileError> {
    let name = |path: &PathBuf| path.file_name().unwrap_or_default().to_string_lossy().into_owned();
    match files::list(databases) {
        Err(error) if error.is_not_found() => Ok(Vec::new()),
        listed => Ok(listed?.iter().map(name).collect()),
    }
}

fn remove(path: &Path) -> Result<(), FileError> {
    match fs::symlink_metadata(path).at(path) {
        Ok(found) if found.is_dir() => fs::remove_dir_all(path).at(path),
        Ok(_) => fs::remove_file(path).at(path),
        Err(error) if error.is_not_found() => Ok(()),
        Err(error) => Err(error),
    }
}

fn sync_tree(path: &Path) -> Result<(), FileError> {
    if path.is_dir() {
        files::list(path)?.iter().try_for_each(|entry| sync_tree(entry))?;
    }
    match File::open(path).and_then(|file| file.sync_all()).at(path) {
        // sled removes files that it no longer needs from a thread of its own.
        Err(error) if error.is_not_found() => Ok(()),
        synced => synced,
    }
}
