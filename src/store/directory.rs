//! The storage directory:
//!
//! ```text
//! seal.key            unless seal_key_file names another place
//! procura.db/         the sled database
//! admin.sock          while a server runs
//! ```

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::backend::Home;
use super::sled_home::{DATABASES, SledHome};
use super::socket::Lent;
use super::{SealKey, ServerPaths, Store, StoreError};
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

    /// Creates the directory, the key and the database on first use.
    pub async fn open(&self) -> Result<Store, StoreError> {
        self.open_in(&*self.home().await?).await
    }

    pub(super) async fn home(&self) -> Result<Box<dyn Home>, StoreError> {
        files::create_private_directory(&self.path)?;
        self.check_private()?;
        Ok(Box::new(SledHome::lock(&self.path).await?))
    }

    pub(super) async fn open_in(&self, home: &dyn Home) -> Result<Store, StoreError> {
        let existing = home.key_ids().await?;
        let key = match self.settle_key(&existing) {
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
        if !existing.is_empty() && !existing.iter().any(|id| id == key.id()) {
            return Err(StoreError::WrongKey);
        }
        Store::new(home.open(key.id()).await?, key).await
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
