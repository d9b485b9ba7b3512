//! Backing up, restoring, verifying and changing the seal key.

use std::fs;
use std::path::Path;

use super::open::{act_as_owner_of, become_owner_of};
use super::{Absent, Admin, AdminError, Location, Operator};
use crate::base::files::{self, AtPath, FileError};
use crate::store::{
    BackupFile, Census, Discard, SealKey, StorageDirectory, StoreError, holds_myproxy_files,
};

impl Admin {
    /// `path` holds either what it held or the whole backup.
    pub async fn back_up(location: &Location, path: &Path) -> Result<Census, AdminError> {
        if let Ok(found) = fs::symlink_metadata(path)
            && !(found.is_file() && BackupFile::open(path)?.may_be_replaced()?)
        {
            let cause = "it exists and is not a backup, so it is left alone; name another file";
            return Err(FileError::invalid(path, cause).into());
        }
        // Root may be the only one who can write there.
        let staged = files::stage_beside(path)?;
        let census = {
            let _owner = act_as_owner_of(&location.storage())?;
            let admin = Self::reach_existing(location).await?;
            let census = admin.store.back_up(staged.as_file(), path).await?;
            admin.operator.did("BACKUP", |entry| entry.with_detail(path.display())).await;
            census
        };
        staged.as_file().sync_all().at(path)?;
        files::replace(path, staged)?;
        Ok(census)
    }

    pub async fn verify(location: &Location) -> Result<Census, AdminError> {
        Ok(Self::reach_existing(location).await?.store.verify().await?)
    }

    pub async fn verify_backup(
        location: &Location,
        path: &Path,
        key_file: Option<&Path>,
    ) -> Result<Census, AdminError> {
        let backup = BackupFile::open(path)?;
        let key_file = match key_file {
            Some(named) => named.into(),
            None => match StorageDirectory::paths_of_server(&location.storage()).await? {
                Some(paths) => paths.seal_key,
                None => location.directory()?.key_file().into(),
            },
        };
        Ok(backup.verify(&SealKey::load(&key_file)?).await?)
    }

    pub async fn restore(
        location: &Location,
        path: &Path,
        key_file: Option<&Path>,
        discard: Discard,
    ) -> Result<Census, AdminError> {
        let (backup, key) = (BackupFile::open(path)?, key_file.map(SealKey::load).transpose()?);
        if StorageDirectory::paths_of_server(&location.storage()).await?.is_some() {
            return Err(AdminError::MustStop(location.storage()));
        }
        location.create_for_the_unit()?;
        let (directory, config) = (location.directory_to_open()?, location.config_file()?);
        let operator = Operator::at_the_shell(directory.path())?;
        become_owner_of(directory.path())?;
        let census =
            directory.restore(&backup, key.as_ref(), discard).await.map_err(ask_to_stop)?;
        // Or the next command would act on the sled that was left behind, and might replace its key.
        config.map_or(Ok(()), |config| directory.note_config(&config))?;
        operator.did("RESTORE", |entry| entry.with_detail(path.display())).await;
        Ok(census)
    }

    /// A key stays in its token unless the config names another, or `leaves_token`.
    pub async fn rotate_key(
        location: &Location,
        discard: Discard,
        leaves_token: bool,
    ) -> Result<Census, AdminError> {
        let mut directory = location.directory_to_open()?;
        let token = directory.key_token.take().or_else(|| SealKey::token_of(directory.key_file()));
        directory.key_token = token.filter(|_| !leaves_token);
        let operator = Operator::at_the_shell(directory.path())?;
        become_owner_of(directory.path())?;
        if !directory.holds_store().await? {
            return Err(AdminError::NoStore(directory.path().into()));
        }
        let census = directory.rotate_key(discard).await.map_err(ask_to_stop)?;
        operator.did("ROTATE_KEY", |entry| entry).await;
        if holds_myproxy_files(directory.path())? {
            tracing::warn!(
                "{}: MyProxy's files are still there, unsealed, and may hold destroyed credentials",
                directory.path().display()
            );
        }
        Ok(census)
    }

    /// Imports nothing, and so never makes a store that would pass for a sound, empty one.
    async fn reach_existing(location: &Location) -> Result<Self, AdminError> {
        if StorageDirectory::paths_of_server(&location.storage()).await?.is_none() {
            let directory = location.directory_to_open()?;
            let _owner = act_as_owner_of(directory.path())?;
            if !directory.holds_store().await? {
                return Err(AdminError::NoStore(location.storage()));
            }
        }
        Ok(Self::reach(location, Absent::Fail).await?.0)
    }
}

fn ask_to_stop(error: StoreError) -> AdminError {
    match error {
        StoreError::InUse(path) => AdminError::MustStop(path),
        other => other.into(),
    }
}
