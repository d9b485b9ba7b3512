//! What an operator does to a store from a shell on its machine.
//!
//! No policy applies here: whoever can read the storage directory and the seal
//! key has the last word anyway.

mod backup;
mod bans;
pub mod check;
pub mod console;
mod edit;
mod installation;
mod open;
mod select;
mod trail;
mod transfer;
mod unit;

pub use bans::Bans;
pub use edit::Action;
pub use installation::Installation;
pub use open::{Absent, Location};
pub use select::{Filter, Listing, Validity};
pub use trail::Operator;

use std::path::PathBuf;

use crate::audit::AuditError;
use crate::base::files::{self, FileError};
use crate::config::{Config, Diagnostic};
use crate::pki::{PkiError, TrustStore};
use crate::policy::PatternError;
use crate::protocol::{CredentialId, ProtocolError};
use crate::store::{Store, StoreError};

pub struct Admin {
    store: Store,
    operator: Operator,
    trust_directory: PathBuf,
    /// Read only for `require_crl`.
    config: PathBuf,
}

#[derive(Debug, thiserror::Error)]
pub enum AdminError {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Audit(#[from] AuditError),
    #[error(transparent)]
    Config(#[from] Diagnostic),
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    Pki(#[from] PkiError),
    #[error(transparent)]
    Field(#[from] ProtocolError),
    #[error("the {0} pattern is refused: {1}")]
    Pattern(&'static str, PatternError),
    #[error("there is no store in {0}; name the storage directory with -s")]
    NoStore(PathBuf),
    #[error("the store in {0} is in use; stop the server first")]
    MustStop(PathBuf),
    #[error("no server is running on {0}; start it, or name its storage directory with -s")]
    NoServer(PathBuf),
    #[error("the server has no HTTPS port; set https_listen in {0}, and restart it")]
    NoHttps(PathBuf),
    #[error("no credential is stored for {0}")]
    NoSuchCredential(CredentialId),
    #[error("there is no ban on \"{0}\"; procura admin bans lists them")]
    NoSuchBan(String),
    #[error("the credential for {0} changed meanwhile, and was left as it is now")]
    Overtaken(CredentialId),
}

impl Admin {
    /// Within the server, for somebody whom it has admitted.
    pub fn new(store: Store, operator: Operator, installation: &Installation) -> Self {
        let Installation { trust_directory, config, .. } = installation;
        Self { store, operator, trust_directory: trust_directory.clone(), config: config.clone() }
    }

    /// For the front doors' own state, such as hosts.
    pub fn store(&self) -> &Store {
        &self.store
    }

    pub fn operator(&self) -> &Operator {
        &self.operator
    }

    /// With no CA at all every credential would look invalid, and might be removed.
    fn trust(&self) -> Result<TrustStore, FileError> {
        let trust = TrustStore::load(&self.trust_directory)?;
        if trust.authorities().is_empty() {
            return Err(FileError::invalid(
                &self.trust_directory,
                "it holds no CA; set X509_CERT_DIR",
            ));
        }
        Ok(trust.requiring_crls(self.requires_crls()))
    }

    /// Nothing is removed for the lack of a CRL.
    fn requires_crls(&self) -> bool {
        self.config().is_some_and(|config| config.require_crl)
    }

    /// As much of it as can be understood, since a bad config need not stop a task.
    pub fn config(&self) -> Option<Config> {
        match files::read_text(&self.config) {
            Ok(file) => Some(Config::survey(&self.config, file.expose()).0),
            Err(error) if error.is_not_found() => None,
            Err(error) => {
                tracing::warn!("require_crl and tpm_trust_dir are taken to be off: {error}");
                None
            }
        }
    }
}
