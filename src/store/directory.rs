//! The storage directory:
//!
//! ```text
//! seal.key            unless seal_key_file names another place
//! procura.db/KEY_ID/  the sled database that the key with this id opens
//! ```
//!
//! Opening sled writes to it. Naming it after its key lets a wrong key be
//! refused before anything is touched.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::sled::Sled;
use super::{SealKey, Store, StoreError};
use crate::files::{self, AtPath, FileError};

#[derive(Clone, Debug)]
pub struct StorageDirectory {
    path: PathBuf,
    key_file: PathBuf,
}

impl StorageDirectory {
    pub fn new(path: &Path, seal_key_file: Option<&Path>) -> Self {
        Self {
            path: path.into(),
            key_file: seal_key_file.map_or_else(|| path.join("seal.key"), Path::to_path_buf),
        }
    }

    /// Creates the directory, the key and the database on first use.
    pub async fn open(&self) -> Result<Store, StoreError> {
        files::create_private_directory(&self.path)?;
        self.check_private()?;
        let databases = self.path.join("procura.db");
        let existing = if databases.try_exists().at(&databases)? {
            files::list(&databases)?
        } else {
            Vec::new()
        };
        let key = match SealKey::load(&self.key_file) {
            Err(StoreError::KeyMissing(path)) if existing.is_empty() => {
                let key = SealKey::create(&path)?;
                tracing::warn!(
                    "created the seal key {}: back it up, for nothing can be read without it",
                    path.display()
                );
                key
            }
            loaded => loaded?,
        };
        let database = databases.join(key.id());
        if !existing.is_empty() && !existing.contains(&database) {
            return Err(StoreError::WrongKey);
        }
        files::create_private_directory(&database)?;
        let store = Store::new(Arc::new(Sled::open(&database)?), key).await?;
        for directory in [&database, &databases, &self.path] {
            files::sync_directory(directory)?;
        }
        Ok(store)
    }

    fn check_private(&self) -> Result<(), FileError> {
        let directory = fs::metadata(&self.path).at(&self.path)?;
        let fault = if directory.mode() & 0o077 != 0 {
            "other accounts can reach the storage directory; run chmod 700 on it"
        } else if directory.uid() != nix::unistd::geteuid().as_raw() {
            // Files that root created there would lock the server out.
            "the storage directory belongs to another account; run as that account"
        } else {
            return Ok(());
        };
        Err(FileError::invalid(&self.path, fault))
    }
}
