//! Where grid software keeps its files, by environment and by default.

use std::env;
use std::path::{Path, PathBuf};

use nix::unistd::geteuid;

use crate::files::{self, FileError};
use crate::pki::{Credential, Signer};
use crate::secret::Secret;

const SYSTEM: &str = "/etc/grid-security";

/// An empty variable counts as unset.
pub fn from_env(variable: &str) -> Option<PathBuf> {
    env::var_os(variable).filter(|value| !value.is_empty()).map(PathBuf::from)
}

pub fn in_home(name: &str) -> Option<PathBuf> {
    env::home_dir().map(|home| home.join(".globus").join(name))
}

/// `X509_CERT_DIR`, or else the first of the usual directories that exists.
pub fn trust_directory() -> PathBuf {
    let system = Path::new(SYSTEM).join("certificates");
    let globus = from_env("GLOBUS_LOCATION").map(|root| root.join("share/certificates"));
    let mut usual = [in_home("certificates"), Some(system.clone()), globus].into_iter().flatten();
    from_env("X509_CERT_DIR").or_else(|| usual.find(|path| path.is_dir())).unwrap_or(system)
}

pub fn default_config() -> PathBuf {
    first_existing("/etc/myproxy-server.config", &[], "etc/myproxy-server.config")
}

pub fn default_storage() -> PathBuf {
    first_existing("/var/lib/myproxy", &["/var/myproxy"], "var/myproxy")
}

fn first_existing(usual: &str, older: &[&str], under_globus: &str) -> PathBuf {
    let globus = from_env("GLOBUS_LOCATION").map(|root| root.join(under_globus));
    let mut candidates = [&usual].into_iter().chain(older).map(PathBuf::from).chain(globus);
    candidates.find(|path| path.exists()).unwrap_or_else(|| usual.into())
}

/// The files that hold a chain and its key. They may be one file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CredentialFiles {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

impl CredentialFiles {
    pub fn both_in(path: PathBuf) -> Self {
        Self { certificate: path.clone(), key: path }
    }

    /// The server's own credential.
    pub fn of_host() -> Self {
        let (certificate, key) = (from_env("X509_USER_CERT"), from_env("X509_USER_KEY"));
        if let (None, Some(proxy)) = (&certificate, from_env("X509_USER_PROXY")) {
            return Self::both_in(proxy);
        }
        let pair = |directory: PathBuf, stem: &str| Self {
            certificate: directory.join(format!("{stem}cert.pem")),
            key: directory.join(format!("{stem}key.pem")),
        };
        let system = pair(SYSTEM.into(), "host");
        // Debian keeps a copy that the service's account can read.
        let service = pair(Path::new(SYSTEM).join("myproxy"), "host");
        let personal =
            in_home("").map(|directory| pair(directory, "user")).filter(|_| !geteuid().is_root());
        let mut usual = [personal, Some(system.clone()), Some(service)].into_iter().flatten();
        let usual = usual.find(|files| std::fs::File::open(&files.key).is_ok()).unwrap_or(system);
        Self {
            certificate: certificate.unwrap_or(usual.certificate),
            key: key.unwrap_or(usual.key),
        }
    }

    /// Reads PEM. The certificate file's first certificate is the key's.
    pub fn read(&self) -> Result<Credential, FileError> {
        let certificates = files::read_text(&self.certificate)?;
        let chain = crate::pki::Chain::from_pem(certificates.expose());
        let chain = chain.map_err(|error| FileError::invalid(&self.certificate, error))?;
        let key = files::read_text(&self.key)?;
        Credential::assemble(&chain, key.expose())
            .map_err(|error| FileError::invalid(&self.key, error))
    }

    /// For a daemon, which has nobody to ask for a passphrase.
    pub fn read_unencrypted(&self) -> Result<Signer, FileError> {
        let credential = self.read()?;
        if credential.is_encrypted() {
            return Err(FileError::invalid(
                &self.key,
                "the key is encrypted; a server needs one without a passphrase",
            ));
        }
        credential.open(&Secret::default()).map_err(|error| FileError::invalid(&self.key, error))
    }
}
