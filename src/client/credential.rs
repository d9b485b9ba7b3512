//! A certificate chain with its private key.

use std::fmt;
use std::path::Path;
use std::time::SystemTime;

use super::Error;
use crate::base::files;
use crate::base::secret::Secret;
use crate::net::gsi::locations::CredentialFiles;
use crate::pki::{PkiError, Signer};

/// A certificate or proxy, its chain, and its key, ready to use.
///
/// `Debug` shows only its name. Its functions wait for the disk.
#[derive(Clone)]
pub struct Credential(pub(crate) Signer);

impl Credential {
    /// Reads one file that holds certificates and a key with no passphrase, as a proxy file does.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, Error> {
        Self::load_pair(&path, &path, Secret::default())
    }

    /// Reads PEM in any order, or DER. For PKCS#12, give its path twice.
    /// `passphrase` is unused if the key has none.
    pub fn load_pair(
        certificate: impl AsRef<Path>,
        key: impl AsRef<Path>,
        passphrase: impl Into<Secret>,
    ) -> Result<Self, Error> {
        let files =
            CredentialFiles { certificate: certificate.as_ref().into(), key: key.as_ref().into() };
        match files.held()?.open(&passphrase.into()) {
            Ok(signer) => Ok(Self(signer)),
            Err(PkiError::WrongPassphrase) => Err(Error::WrongKeyPassphrase(files.key)),
            Err(fault) => Err(files.blame(fault).into()),
        }
    }

    /// Whom it speaks for, such as `/DC=org/DC=example/CN=owner`.
    pub fn identity(&self) -> &str {
        self.0.chain().identity().as_str()
    }

    /// When the first certificate of its chain expires.
    pub fn expires(&self) -> SystemTime {
        self.0.chain().not_after().into()
    }

    /// The layout of a proxy file: certificate, unencrypted key, rest of the chain.
    pub fn to_pem(&self) -> Result<Secret, Error> {
        Ok(self.0.pack(&Secret::default())?.pem().clone())
    }

    /// Writes [`to_pem`](Self::to_pem) in one step, with mode 0600. A symlink at `path` is replaced, not followed.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<(), Error> {
        Ok(files::replace_private(path.as_ref(), self.to_pem()?.expose())?)
    }
}

impl fmt::Debug for Credential {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Credential({})", self.identity())
    }
}
