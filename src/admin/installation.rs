//! The files that make up a server, found as that server finds them.

use std::path::PathBuf;

use super::open::become_owner_of;
use super::{AdminError, Location};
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
        }
    }

    /// A running server's own paths come first, except that a config which was
    /// named can be tried out before it is installed.
    ///
    /// Root becomes the server's account, so as to reach what that can and no more.
    pub async fn find(location: &Location) -> Result<Self, AdminError> {
        let storage = location.storage();
        become_owner_of(&storage)?;
        crate::base::token::note_refused_pins_in(&storage);
        Ok(match StorageDirectory::paths_of_server(&storage).await? {
            None => {
                let noted = StorageDirectory::new(&storage, None).noted_config().ok().flatten();
                Self::of_environment(&Location {
                    config: location.config.clone().or(noted),
                    ..location.clone()
                })
            }
            Some(paths) => Self {
                config: location.config.clone().unwrap_or(paths.config),
                storage,
                trust_directory: paths.trust_directory,
                voms_directory: paths.voms_directory.unwrap_or_else(locations::voms_directory),
                host: CredentialFiles { certificate: paths.host_certificate, key: paths.host_key },
                server_is_running: true,
            },
        })
    }

    pub fn directory(&self, config: &Config) -> StorageDirectory {
        StorageDirectory::configured(&self.storage, config)
    }
}
