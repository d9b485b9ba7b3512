//! The files that make up a server, found as that server finds them.

use std::path::{Path, PathBuf};

use super::unit::Unit;
use super::{AdminError, Location};
use crate::base::account::Account;
use crate::base::files::AtPath;
use crate::config::Config;
use crate::net::gsi::locations::{self, CredentialFiles};
use crate::store::StorageDirectory;

pub struct Installation {
    pub config: PathBuf,
    pub storage: PathBuf,
    pub trust_directory: PathBuf,
    pub voms_directory: PathBuf,
    pub host: CredentialFiles,
    pub server_is_running: bool,
    /// The unit that starts this server, if it is known to.
    pub unit: Option<Unit>,
}

impl Installation {
    /// What `procura serve` would use in this environment.
    pub fn of_environment(location: &Location) -> Self {
        Self {
            config: location.config.clone().unwrap_or_else(locations::default_config),
            storage: location.storage(),
            trust_directory: locations::trust_directory(),
            voms_directory: locations::voms_directory(),
            host: CredentialFiles::of_host(),
            server_is_running: false,
            unit: None,
        }
    }

    fn of_unit(location: &Location, unit: Unit) -> Self {
        let usual = Self::of_environment(location);
        let in_system = |variable, name| {
            unit.variable(variable).unwrap_or_else(|| Path::new(locations::SYSTEM).join(name))
        };
        Self {
            config: location.config.clone().or(unit.flag("-c", "--config")).unwrap_or(usual.config),
            trust_directory: in_system("X509_CERT_DIR", "certificates"),
            voms_directory: in_system("X509_VOMS_DIR", "vomsdir"),
            host: CredentialFiles {
                certificate: unit.variable("X509_USER_CERT").unwrap_or(usual.host.certificate),
                key: unit.variable("X509_USER_KEY").unwrap_or(usual.host.key),
            },
            unit: Some(unit),
            ..usual
        }
    }

    /// A running server's own paths come first, and then its unit's, except that a config which was
    /// named can be tried out before it is installed.
    ///
    /// Root becomes the server's account, so as to reach what that can and no more.
    pub async fn find(location: &Location) -> Result<Self, AdminError> {
        // Whoever names a host certificate means to start the server by hand.
        let unit = locations::from_env("X509_USER_CERT")
            .is_none()
            .then(|| Unit::serving(location.storage.as_deref()))
            .flatten();
        let storage = unit.as_ref().map_or_else(|| location.storage(), Unit::storage);
        let running = StorageDirectory::paths_of_server(&storage).await;
        let unit = unit.filter(|unit| unit.is_active() || matches!(running, Ok(None)));
        let account = match &unit {
            Some(unit) => Account::named(unit.user()),
            None => Account::owning(&storage),
        };
        account.map_or(Ok(()), |account| account.assume()).at(&storage)?;
        crate::base::token::note_refused_pins_in(&storage);
        let Some(paths) = running? else {
            let noted = StorageDirectory::new(&storage, None).noted_config().ok().flatten();
            let location =
                Location { config: location.config.clone().or(noted), storage: Some(storage) };
            return Ok(unit.map_or_else(
                || Self::of_environment(&location),
                |unit| Self::of_unit(&location, unit),
            ));
        };
        Ok(Self {
            config: location.config.clone().unwrap_or(paths.config),
            storage,
            trust_directory: paths.trust_directory,
            voms_directory: paths.voms_directory.unwrap_or_else(locations::voms_directory),
            host: CredentialFiles { certificate: paths.host_certificate, key: paths.host_key },
            server_is_running: true,
            unit,
        })
    }

    pub fn directory(&self, config: &Config) -> StorageDirectory {
        StorageDirectory::configured(&self.storage, config)
    }
}
