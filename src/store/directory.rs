//! The storage directory:
//!
//! ```text
//! seal.key            unless seal_key_file names another place
//! procura.db/KEY_ID/  the sled database that the key with this id opens
//! admin.sock          while a server runs
//! ```
//!
//! Opening sled writes to it. Naming it after its key lets a wrong key be
//! refused before anything is touched.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::sled::Sled;
use super::socket::Lent;
use super::{SealKey, ServerPaths, Store, StoreError};
use crate::files::{self, AtPath, FileError};

pub(super) const DATABASES: &str = "procura.db";
const PATIENCE: Duration = Duration::from_secs(10);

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

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn key_file(&self) -> &Path {
        &self.key_file
    }

    pub fn holds_store(&self) -> Result<bool, FileError> {
        self.path.join(DATABASES).try_exists().at(&self.path)
    }

    /// The store as the server that has it open lends it, if one does.
    pub async fn borrow_from_server(
        path: &Path,
    ) -> Result<Option<(Store, ServerPaths)>, StoreError> {
        let Some((database, paths)) = Lent::connect(path).await? else {
            return Ok(None);
        };
        Ok(Some((Store::new(Arc::new(database), SealKey::load(&paths.seal_key)?).await?, paths)))
    }

    /// An admin command holds the database for a moment, and a server for good.
    async fn wait_for(&self, database: &Path) -> Result<Sled, StoreError> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            match Sled::open(database) {
                Err(StoreError::InUse(_))
                    if Instant::now() < deadline && !self.has_server().await =>
                {
                    tokio::time::sleep(Duration::from_millis(50)).await;
                }
                Err(StoreError::InUse(_)) => return Err(StoreError::InUse(self.path.clone())),
                settled => return settled,
            }
        }
    }

    async fn has_server(&self) -> bool {
        matches!(Lent::connect(&self.path).await, Ok(Some(_)))
    }

    /// Creates the directory, the key and the database on first use.
    pub async fn open(&self) -> Result<Store, StoreError> {
        files::create_private_directory(&self.path)?;
        self.check_private()?;
        let databases = self.path.join(DATABASES);
        let existing = if self.holds_store()? { files::list(&databases)? } else { Vec::new() };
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
        let store = Store::new(Arc::new(self.wait_for(&database).await?), key).await?;
        for directory in [&database, &databases, &self.path] {
            files::sync_directory(directory)?;
        }
        Ok(store)
    }

    pub fn check_private(&self) -> Result<(), FileError> {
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
