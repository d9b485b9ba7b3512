//! Noticing that sled has lost writes.
//!
//! sled takes a damaged log for one that a crash cut short, and opens without a
//! word as it was earlier, destroyed credentials and all. So each commit also
//! writes a tally, and the number of commits is then noted outside the database.

use std::fs::{File, OpenOptions};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use sha2::{Digest, Sha256};

use crate::base::files::{AtPath, FileError};
use crate::store::{Revision, StoreError};

/// Before every row's key, so no scan meets it.
pub(super) const TALLY_KEY: &[u8] = b"";

/// It guards against accidents. Whoever can write the files can forge it.
#[derive(Clone, Copy, Default)]
pub(super) struct Tally {
    pub commits: u64,
    /// The exclusive or of a hash of each row's key and revision.
    pub rows: u128,
}

impl Tally {
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (commits, rows) = bytes.split_first_chunk()?;
        let rows = u128::from_be_bytes(rows.try_into().ok()?);
        Some(Self { commits: u64::from_be_bytes(*commits), rows })
    }

    pub fn encode(self) -> Vec<u8> {
        [&self.commits.to_be_bytes()[..], &self.rows.to_be_bytes()].concat()
    }

    /// Counts a row in, or out again.
    pub fn toggle(&mut self, key: &[u8], row: &[u8]) {
        let hash = Sha256::new_with_prefix(key).chain_update(Revision::of(row).as_bytes());
        self.rows ^= hash.finalize().first_chunk().copied().map_or(0, u128::from_be_bytes);
    }
}

/// A file with a number of commits that were durable. It may lag, so it is never synced.
pub(super) struct CommitCountFile {
    file: File,
    path: PathBuf,
}

impl CommitCountFile {
    pub fn open(database: &Path) -> Result<Self, FileError> {
        let (path, mut options) = (database.join("commits"), OpenOptions::new());
        let file = options.read(true).write(true).create(true).mode(0o600).open(&path).at(&path)?;
        Ok(Self { file, path })
    }

    pub fn commits(&self) -> Option<u64> {
        let mut bytes = [0; 8];
        self.file.read_exact_at(&mut bytes, 0).ok().map(|()| u64::from_be_bytes(bytes))
    }

    pub fn note(&self, commits: u64) {
        let _ = self.file.write_all_at(&commits.to_be_bytes(), 0);
    }

    pub fn loss(&self) -> StoreError {
        StoreError::LostWrites(self.path.clone())
    }
}
