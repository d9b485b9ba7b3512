//! Where grid software keeps its files, by environment and by default.

use std::env;
use std::path::{Path, PathBuf};

use nix::unistd::geteuid;

use crate::base::files::{self, FileError};
use crate::base::secret::Secret;
use crate::pki::keys::cost::MAX_RSA_BITS;
use crate::pki::keys::key::RSA_BITS;
use crate::pki::keys::user_files;
use crate::pki::{Credential, PkiError, Signer, UserFile};

pub const SYSTEM: &str = "/etc/grid-security";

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

/// Where fetched trust roots go: the directory that [`trust_directory`] will then find.
pub fn trust_directory_to_fill() -> PathBuf {
    let personal = in_home("certificates").filter(|path| path.is_dir() || !geteuid().is_root());
    from_env("X509_CERT_DIR").or(personal).unwrap_or_else(|| Path::new(SYSTEM).join("certificates"))
}

pub fn voms_directory() -> PathBuf {
    from_env("X509_VOMS_DIR").unwrap_or_else(|| Path::new(SYSTEM).join("vomsdir"))
}

/// The one that is named, or `VOMS_USERCONF`, or else the user's own files and then the system's.
pub fn vomses(named: Option<PathBuf>) -> Vec<PathBuf> {
    let own = |name| Some(env::home_dir()?.join(name).join("vomses"));
    let usual = || [own(".voms"), own(".glite"), Some("/etc/vomses".into())].into_iter().flatten();
    named.or_else(|| from_env("VOMS_USERCONF")).map_or_else(|| usual().collect(), |path| vec![path])
}

pub fn proxy_file() -> PathBuf {
    from_env("X509_USER_PROXY")
        .unwrap_or_else(|| format!("/tmp/x509up_u{}", nix::unistd::getuid()).into())
}

/// The size of new RSA keys.
pub fn key_bits() -> Result<u32, String> {
    let Some(text) = from_env("MYPROXY_KEYBITS") else {
        return Ok(RSA_BITS);
    };
    let bits = text
        .to_str()
        .and_then(|text| text.trim().parse().ok())
        .filter(|bits| (RSA_BITS..=MAX_RSA_BITS).contains(bits));
    bits.ok_or_else(|| format!("MYPROXY_KEYBITS must be from {RSA_BITS} to {MAX_RSA_BITS}"))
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
        let system = Self::of_system_host();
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

    /// The user's own certificate and key.
    pub fn of_user() -> Self {
        let home = |name| in_home(name).unwrap_or_else(|| name.into());
        let pem = Self { certificate: home("usercert.pem"), key: home("userkey.pem") };
        let host = Self::of_system_host();
        let usual = [pem.clone(), Self::both_in(home("usercred.p12"))]
            .into_iter()
            .chain(geteuid().is_root().then_some(host));
        let usual = usual.into_iter().find(|files| files.key.exists()).unwrap_or(pem);
        usual.overridden(from_env("X509_USER_CERT"), from_env("X509_USER_KEY"))
    }

    /// What an unattended client connects with, if it can read it.
    pub fn of_service() -> Self {
        Self::of_system_host().overridden(from_env("X509_USER_CERT"), from_env("X509_USER_KEY"))
    }

    /// Where a retrieved credential belongs.
    pub fn to_create() -> Self {
        let personal =
            in_home("usercert.pem").zip(in_home("userkey.pem")).filter(|_| !geteuid().is_root());
        let usual = personal
            .map_or_else(Self::of_system_host, |(certificate, key)| Self { certificate, key });
        Self {
            certificate: from_env("X509_USER_CERT").unwrap_or(usual.certificate),
            key: from_env("X509_USER_KEY").unwrap_or(usual.key),
        }
    }

    fn of_system_host() -> Self {
        Self {
            certificate: Path::new(SYSTEM).join("hostcert.pem"),
            key: Path::new(SYSTEM).join("hostkey.pem"),
        }
    }

    /// A certificate file that is named alone, and holds a key, brings that key.
    pub fn overridden(self, certificate: Option<PathBuf>, key: Option<PathBuf>) -> Self {
        let whole = certificate
            .clone()
            .filter(|path| key.is_none() && Self::both_in(path.clone()).held().is_ok());
        Self {
            certificate: certificate.unwrap_or(self.certificate),
            key: key.or(whole).unwrap_or(self.key),
        }
    }

    pub fn held(&self) -> Result<UserFile, FileError> {
        let file = files::read(&self.certificate)?;
        if let Some(archive) = UserFile::from_pkcs12(file.expose()) {
            return Ok(archive);
        }
        let certificates = user_files::certificates(file.expose())
            .map_err(|fault| FileError::invalid(&self.certificate, fault))?;
        UserFile::from_parts(certificates, files::read(&self.key)?.expose())
            .map_err(|fault| self.blame(fault))
    }

    /// For a fault in opening the key.
    pub fn blame(&self, fault: PkiError) -> FileError {
        match fault {
            PkiError::KeyMismatch(_) => {
                FileError::invalid(&self.key, format!("{fault} in {}", self.certificate.display()))
            }
            _ => FileError::invalid(&self.key, fault),
        }
    }

    /// As PEM, without asking for a passphrase.
    pub fn read(&self) -> Result<Credential, FileError> {
        self.held()?.into_pem(&Secret::default()).map_err(|fault| match fault {
            PkiError::WrongPassphrase => FileError::invalid(
                &self.certificate,
                "it is PKCS#12 with a passphrase; PEM is needed here",
            ),
            other => self.blame(other),
        })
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
