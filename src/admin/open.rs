//! Reaching a store: through the server that has it open, or else directly.

use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::unistd::{Gid, Uid, getegid, geteuid, setegid, seteuid, setgid, setgroups, setuid};

use super::{Admin, AdminError, Operator};
use crate::base::files::{AtPath, FileError};
use crate::config::Config;
use crate::net::gsi::locations;
use crate::store::{StorageDirectory, StoreError, holds_myproxy_files};

/// What the command line said, which may be nothing.
#[derive(Clone, Debug, Default)]
pub struct Location {
    pub storage: Option<PathBuf>,
    pub config: Option<PathBuf>,
}

/// What to do where there is no store yet.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Absent {
    Create,
    /// A mistyped directory must not look like an empty repository.
    Fail,
}

#[derive(PartialEq, Eq)]
pub(super) enum Route {
    ThroughServer,
    Direct,
}

impl Location {
    pub fn storage(&self) -> PathBuf {
        self.storage.clone().unwrap_or_else(locations::default_storage)
    }

    /// The config is read only for the seal key's directives and `storage_url`.
    pub(super) fn directory(&self) -> Result<StorageDirectory, AdminError> {
        crate::base::token::note_refused_pins_in(&self.storage());
        Ok(match self.config_file()? {
            Some(config) => StorageDirectory::configured(&self.storage(), &Config::load(&config)?),
            None => StorageDirectory::new(&self.storage(), None),
        })
    }

    /// The default config may be another store's, so a key beside the store comes first.
    pub(super) fn config_file(&self) -> Result<Option<PathBuf>, FileError> {
        let beside = StorageDirectory::new(&self.storage(), None);
        let usual = Some(locations::default_config())
            .filter(|usual| usual.exists() && !beside.key_file().exists());
        Ok(self.config.clone().or(beside.noted_config()?).or(usual))
    }
}

impl Admin {
    /// Imports any of MyProxy's files beside the store, as a server does when it starts.
    pub async fn open(location: &Location, absent: Absent) -> Result<Self, AdminError> {
        let (admin, route) = Self::reach(location, absent).await?;
        if route == Route::Direct {
            let storage = location.storage();
            admin.import_from(&storage).await?.log(&storage);
        }
        Ok(admin)
    }

    pub(super) async fn reach(
        location: &Location,
        absent: Absent,
    ) -> Result<(Self, Route), AdminError> {
        let storage = location.storage();
        let operator = Operator::at_the_shell(&storage)?;
        if let Some(admin) = Self::through_server(&storage, &operator).await? {
            return Ok((admin, Route::ThroughServer));
        }
        let directory = location.directory()?;
        become_owner_of(&storage)?;
        if absent == Absent::Fail
            && !directory.holds_store().await?
            && !holds_myproxy_files(&storage)?
        {
            return Err(AdminError::NoStore(storage));
        }
        match directory.open().await {
            // A server was just starting.
            Err(error @ StoreError::InUse(_)) => Ok((
                Self::through_server(&storage, &operator).await?.ok_or(error)?,
                Route::ThroughServer,
            )),
            opened => {
                let trust_directory = locations::trust_directory();
                let config = location.config_file()?.unwrap_or_else(locations::default_config);
                Ok((Self { store: opened?, operator, trust_directory, config }, Route::Direct))
            }
        }
    }

    async fn through_server(
        storage: &Path,
        operator: &Operator,
    ) -> Result<Option<Self>, StoreError> {
        let remote = StorageDirectory::borrow_from_server(storage).await?;
        Ok(remote.map(|(store, paths)| Self {
            store,
            operator: operator.clone(),
            trust_directory: paths.trust_directory,
            config: paths.config,
        }))
    }
}

/// Files that root created in the store would lock the server's account out.
pub(super) fn become_owner_of(storage: &Path) -> Result<(), FileError> {
    let Some((user, group)) = other_owner_of(storage) else {
        return Ok(());
    };
    let dropped = setgroups(&[]).and_then(|()| setgid(group)).and_then(|()| setuid(user));
    dropped.map_err(io::Error::from).at(storage)
}

/// Like [`become_owner_of`], until it is dropped.
pub(super) struct ActingAsOwner(Gid);

impl ActingAsOwner {
    pub fn of(storage: &Path) -> Result<Option<Self>, FileError> {
        let Some((user, group)) = other_owner_of(storage) else {
            return Ok(None);
        };
        let acting = Self(getegid());
        let dropped = setgroups(&[]).and_then(|()| setegid(group)).and_then(|()| seteuid(user));
        dropped.map(|()| Some(acting)).map_err(io::Error::from).at(storage)
    }
}

impl Drop for ActingAsOwner {
    fn drop(&mut self) {
        // If this fails, so does whatever needed root.
        let _ = seteuid(Uid::from_raw(0)).and_then(|()| setegid(self.0));
    }
}

/// The directory's owner, if this is root and that is not.
fn other_owner_of(storage: &Path) -> Option<(Uid, Gid)> {
    let directory =
        fs::metadata(storage).ok().filter(|found| geteuid().is_root() && found.uid() != 0)?;
    let (user, group) = (Uid::from_raw(directory.uid()), Gid::from_raw(directory.gid()));
    // The account's own group: the directory's may well be root's.
    let account = nix::unistd::User::from_uid(user).ok().flatten();
    Some((user, account.map_or(group, |account| account.gid)))
}
