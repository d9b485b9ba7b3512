//! The storage directory:
//!
//! ```text
//! seal.key            unless seal_key_file names another place
//! procura.db/         the sled database
//! postgresql          if the server uses that instead: the path of its config
//! admin.sock          while a server runs
//! ```

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::backend::DatabaseLocation;
use super::postgres::PostgresLocation;
use super::sled::location::{DATABASES, SledLocation};
use super::socket::RemoteBackend;
use super::{SealKey, ServerPaths, Store, StoreError};
use crate::base::files::{self, AtPath, FileError};
use crate::config::{Config, Database};

const POSTGRESQL_NOTE: &str = "postgresql";

#[derive(Clone, Debug)]
pub struct StorageDirectory {
    path: PathBuf,
    key_file: PathBuf,
    /// What is to guard a new key.
    pub key_token: Option<String>,
    pub(super) database: Option<Database>,
}

impl StorageDirectory {
    pub fn new(path: &Path, seal_key_file: Option<&Path>) -> Self {
        Self {
            path: path.into(),
            key_file: seal_key_file.map_or_else(|| path.join("seal.key"), Path::to_path_buf),
            key_token: None,
            database: None,
        }
    }

    pub fn configured(path: &Path, config: &Config) -> Self {
        Self {
            key_token: config.seal_key_token.clone(),
            database: config.database.clone(),
            ..Self::new(path, config.seal_key_file.as_deref())
        }
    }

    /// Lets admin commands find PostgreSQL while the server is stopped, and not an old sled beside it.
    pub fn note_config(&self, config: &Path) -> Result<(), FileError> {
        if self.database.is_none() {
            return Ok(());
        }
        let config = std::path::absolute(config).at(config)?;
        files::replace_private(&self.path.join(POSTGRESQL_NOTE), config.as_os_str().as_bytes())
    }

    pub fn noted_config(&self) -> Result<Option<PathBuf>, FileError> {
        match files::read(&self.path.join(POSTGRESQL_NOTE)) {
            Err(error) if error.is_not_found() => Ok(None),
            note => Ok(Some(OsStr::from_bytes(note?.expose()).into())),
        }
    }

    /// A restore has brought the store back to sled.
    pub(super) fn forget_postgresql(&self) -> Result<(), FileError> {
        if self.database.is_none() && self.noted_config()?.is_some() {
            let note = self.path.join(POSTGRESQL_NOTE);
            fs::remove_file(&note).at(&note)?;
        }
        Ok(())
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn key_file(&self) -> &Path {
        &self.key_file
    }

    /// Whether the config names a token that does not guard the present key.
    pub fn awaits_its_token(&self) -> bool {
        self.key_token.is_some()
            && self.key_file.exists()
            && self.key_token != SealKey::token_of(&self.key_file)
    }

    pub async fn holds_store(&self) -> Result<bool, StoreError> {
        match &self.database {
            Some(database) => {
                Ok(!PostgresLocation::connect(database).await?.key_ids().await?.is_empty())
            }
            None => Ok(self.holds_sled()?),
        }
    }

    fn holds_sled(&self) -> Result<bool, FileError> {
        self.path.join(DATABASES).try_exists().at(&self.path)
    }

    /// The store as the server that has it open lends it, if one does.
    pub async fn borrow_from_server(
        path: &Path,
    ) -> Result<Option<(Store, ServerPaths)>, StoreError> {
        let Some((database, paths)) = RemoteBackend::connect(path).await? else {
            return Ok(None);
        };
        Ok(Some((Store::new(Arc::new(database), SealKey::load(&paths.seal_key)?).await?, paths)))
    }

    /// Creates the directory, the key and the database on first use.
    pub async fn open(&self) -> Result<Store, StoreError> {
        self.open_in(&*self.location().await?).await
    }

    pub(super) async fn location(&self) -> Result<Box<dyn DatabaseLocation>, StoreError> {
        files::create_private_directory(&self.path)?;
        self.check_private()?;
        match &self.database {
            None => Ok(Box::new(SledLocation::lock(&self.path).await?)),
            Some(_) if RemoteBackend::connect(&self.path).await?.is_some() => {
                Err(StoreError::InUse(self.path.clone()))
            }
            Some(database) => {
                Ok(Box::new(PostgresLocation::connect(database).await?.locked().await?))
            }
        }
    }

    pub(super) async fn open_in(
        &self,
        location: &dyn DatabaseLocation,
    ) -> Result<Store, StoreError> {
        let existing = location.key_ids().await?;
        match self.database {
            Some(_) if existing.is_empty() && self.noted_config()?.is_some() => {
                return Err(StoreError::Vanished(self.path.join(POSTGRESQL_NOTE)));
            }
            Some(_) if existing.is_empty() && self.holds_sled()? => {
                return Err(StoreError::NotMoved(self.path.join(DATABASES)));
            }
            None if self.noted_config()?.is_some() => {
                return Err(StoreError::NotMovedBack(self.path.join(POSTGRESQL_NOTE)));
            }
            _ => {}
        }
        let key = match self.settle_key(&existing) {
            Err(StoreError::KeyMissing(path)) if existing.is_empty() => {
                let key = SealKey::create(&path, self.key_token.as_deref())?;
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
        Store::new(location.open(key.id()).await?, key).await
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
