//! What a server is started with, and what can stop it from starting.

use std::io;
use std::path::PathBuf;

use crate::admin::Installation;
use crate::audit::AuditError;
use crate::base::files::FileError;
use crate::config::Diagnostic;
use crate::net::gsi::locations::CredentialFiles;
use crate::store::{ServerPaths, StorageDirectory, StoreError};

#[derive(Clone, Debug)]
pub struct Options {
    pub config: PathBuf,
    pub storage: PathBuf,
    /// `None` is every address, IPv4 and IPv6.
    pub host: Option<String>,
    /// Zero lets the system choose.
    pub port: u16,
    /// The size of the keys that PUT makes.
    pub key_bits: u32,
    pub trust_directory: PathBuf,
    pub voms_directory: PathBuf,
    pub host_credential: CredentialFiles,
}

impl Options {
    pub(super) fn paths(
        &self,
        directory: &StorageDirectory,
        https_origin: Option<String>,
    ) -> ServerPaths {
        ServerPaths {
            config: self.config.clone(),
            seal_key: directory.key_file().into(),
            trust_directory: self.trust_directory.clone(),
            host_certificate: self.host_credential.certificate.clone(),
            host_key: self.host_credential.key.clone(),
            https_origin,
            voms_directory: Some(self.voms_directory.clone()),
        }
    }

    pub(super) fn installation(&self) -> Installation {
        Installation {
            config: self.config.clone(),
            storage: self.storage.clone(),
            trust_directory: self.trust_directory.clone(),
            voms_directory: self.voms_directory.clone(),
            host: self.host_credential.clone(),
            server_is_running: true,
            unit: None,
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Config(#[from] Diagnostic),
    #[error("cannot read the trust directory (X509_CERT_DIR): {0}")]
    Trust(FileError),
    #[error("cannot use the host certificate (X509_USER_CERT, X509_USER_KEY): {0}")]
    HostCredential(FileError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Audit(#[from] AuditError),
    #[error("cannot listen on {0}: {1}")]
    Listen(String, io::Error),
    #[error("cannot start: {0}")]
    System(#[from] io::Error),
}
