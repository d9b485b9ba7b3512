//! Reading a store without writing to its directory.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tempfile::TempDir;

use super::Sled;
use super::location::{DATABASES, SledLocation};
use crate::base::files::{self, AtPath, FileError};
use crate::config::Database;
use crate::store::backend::DatabaseLocation;
use crate::store::postgres::PostgresLocation;
use crate::store::socket::RemoteBackend;
use crate::store::{SealKey, ServerPaths, StorageDirectory, Store, StoreError};

/// A store to read from. What is written to it may be lost.
pub struct View {
    pub store: Store,
    _copy: Option<TempDir>,
}

impl StorageDirectory {
    pub async fn paths_of_server(path: &Path) -> Result<Option<ServerPaths>, StoreError> {
        Ok(RemoteBackend::connect(path).await?.map(|(_, paths)| paths))
    }

    /// Whether the next start would find a key that opens the store.
    pub async fn check_key(&self) -> Result<(), StoreError> {
        match &self.database {
            Some(database) => self.view_postgresql(database).await.map(drop),
            None => self.find_database().map(drop),
        }
    }

    async fn view_postgresql(&self, database: &Database) -> Result<Store, StoreError> {
        let (key, location) =
            (SealKey::load(self.key_file())?, PostgresLocation::connect(database).await?);
        if location.key_ids().await? != [key.id()] {
            return Err(StoreError::WrongKey);
        }
        Store::new(location.open(key.id()).await?, key).await
    }

    /// The seal key and the sled database that it opens.
    fn find_database(&self) -> Result<(SealKey, PathBuf), StoreError> {
        let key = SealKey::load(self.key_file())?;
        let place = |key: &SealKey| self.path().join(DATABASES).join(key.id());
        let database = place(&key);
        if SledLocation::is_unsettled(self.path())?
            || self.next_key().is_some_and(|next| place(&next).exists())
        {
            Err(StoreError::Interrupted(self.path().into()))
        } else if database.try_exists().at(&database)? {
            Ok((key, database))
        } else {
            Err(StoreError::WrongKey)
        }
    }

    /// Opening sled writes to it, so with no server to ask, a private copy is
    /// opened. The copy is as sealed as the original.
    pub async fn view(&self) -> Result<View, StoreError> {
        if let Some((store, _)) = Self::borrow_from_server(self.path()).await? {
            return Ok(View { store, _copy: None });
        }
        if let Some(database) = &self.database {
            return Ok(View { store: self.view_postgresql(database).await?, _copy: None });
        }
        let (key, database) = self.find_database()?;
        let copy = TempDir::with_prefix("procura-").at(&std::env::temp_dir())?;
        let copied = copy.path().join(DATABASES);
        copy_tree(&database, &copied)?;
        let store = Store::new(Arc::new(Sled::open(&copied, None)?), key).await?;
        Ok(View { store, _copy: Some(copy) })
    }
}

pub(in crate::store) fn copy_tree(from: &Path, to: &Path) -> Result<(), FileError> {
    files::create_private_directory(to)?;
    for path in files::list(from)? {
        let target = to.join(path.file_name().unwrap_or_default());
        if fs::symlink_metadata(&path).at(&path)?.is_dir() {
            copy_tree(&path, &target)?;
        } else {
            fs::copy(&path, &target).at(&path)?;
        }
    }
    Ok(())
}
