//! Reaching a store: through the server that has it open, or else directly.

use std::path::{Path, PathBuf};

use super::unit::Unit;
use super::{Admin, AdminError, Operator};
use crate::base::account::{Account, Acting};
use crate::base::files::{self, AtPath, FileError};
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

    /// If root is about to make the unit's storage directory, it is made for the unit's account.
    pub(super) fn create_for_the_unit(&self) -> Result<(), FileError> {
        let storage = self.storage();
        if !storage.exists()
            && let Some(account) =
                Unit::serving(Some(&storage)).and_then(|unit| Account::named(unit.user()))
        {
            files::create_private_directory(&storage)?;
            std::fs::File::open(&storage)
                .and_then(|directory| account.receive(&directory))
                .at(&storage)?;
        }
        Ok(())
    }

    /// Like [`Self::directory`], for a task that will open the store as its owner. A seal key that root
    /// has copied into the service's directory, as for a restore, becomes the service's.
    pub(super) fn directory_to_open(&self) -> Result<StorageDirectory, AdminError> {
        let directory = self.directory()?;
        let key = directory.key_file();
        if let Some((owner, name)) = Account::owning(directory.path()).zip(key.file_name()) {
            // If this fails, opening the key says what is wrong.
            let _ = owner.adopt(files::parent(key), name.as_ref());
        }
        Ok(directory)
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
        if absent == Absent::Create {
            location.create_for_the_unit()?;
        }
        let directory = location.directory_to_open()?;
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

pub(super) fn become_owner_of(storage: &Path) -> Result<(), FileError> {
    Account::owning(storage).map_or(Ok(()), |owner| owner.assume()).at(storage)
}

/// Like [`become_owner_of`], until the result is dropped.
pub(super) fn act_as_owner_of(storage: &Path) -> Result<Option<Acting>, FileError> {
    Account::owning(storage).map(|owner| owner.assume_for_now()).transpose().at(storage)
}
