//! The directives of the online CA, and the files that they name.

use std::path::{Path, PathBuf};
use std::time::Duration;

use openssl::hash::MessageDigest;
use openssl::nid::Nid;

use super::line::Line;
use super::{Config, MapFile};
use crate::base::files::{self, FileError};
use crate::base::secret::Secret;
use crate::pki::{Authority, Chain, Credential, Extensions};
use crate::policy::Pam;

const DEFAULT_LIFETIME: Duration = Duration::from_secs(12 * 3600);
const DEFAULT_MAP_FILE: &str = "/etc/grid-security/grid-mapfile";

/// A directive, and what is wrong with it.
pub(super) type Fault = (&'static str, String);

#[derive(Clone, Debug)]
pub enum Issuer {
    Key(Authority),
    Program(PathBuf),
}

#[derive(Clone, Debug, Default)]
pub struct OnlineCa {
    /// `None` while the CA is off.
    pub issuer: Option<Issuer>,
    /// Sent after each new certificate.
    pub intermediates: Option<Chain>,
    pub email_domain: Option<String>,
    pub extensions: ExtensionSource,
    pub map_program: Option<PathBuf>,
    pub request_checker: Option<PathBuf>,
    pub issuer_checker: Option<PathBuf>,
    /// Where the issuer's key was read from.
    pub key_file: Option<PathBuf>,
    pub serial_file: Option<PathBuf>,
    pub serial_skip: Option<u32>,
    pub archive: Option<PathBuf>,
    pub max_lifetime: Option<Duration>,
    pub min_key_bits: u32,
    pub(super) map_file: Option<PathBuf>,
    pub(super) parts: IssuerParts,
}

/// What becomes the [`Issuer`] once the whole file has been read.
#[derive(Clone, Debug, Default)]
pub(super) struct IssuerParts {
    pub certificate: Option<Chain>,
    pub key: Option<PathBuf>,
    pub passphrase: Secret,
    pub digest: Option<Nid>,
    pub program: Option<PathBuf>,
}

/// At most one of the two is set.
#[derive(Clone, Debug, Default)]
pub struct ExtensionSource {
    pub file: Option<PathBuf>,
    pub program: Option<PathBuf>,
}

impl ExtensionSource {
    pub fn read_file(&self) -> Result<Option<Extensions>, FileError> {
        let read = |path: &Path| {
            Extensions::parse(files::read_text(path)?.expose())
                .map_err(|error| FileError::invalid(path, error))
        };
        self.file.as_deref().map(read).transpose()
    }

    fn check(&self, file: &'static str, program: &str) -> Result<Option<Extensions>, Fault> {
        if self.file.is_some() && self.program.is_some() {
            return Err((file, format!("it cannot be used with {program}")));
        }
        self.read_file().map_err(blame(file))
    }
}

impl OnlineCa {
    pub fn lifetime(&self, requested: Option<Duration>) -> Duration {
        let longest = self.max_lifetime.unwrap_or(DEFAULT_LIFETIME);
        requested.map_or(longest, |requested| requested.min(longest))
    }

    pub fn map_file(&self) -> PathBuf {
        let named = self.map_file.clone().or_else(|| std::env::var_os("GRIDMAP").map(Into::into));
        named.unwrap_or_else(|| DEFAULT_MAP_FILE.into())
    }

    fn load_issuer(&mut self) -> Result<(), Fault> {
        const CERT: &str = "certificate_issuer_cert";
        let extensions = self.extensions.check("certificate_extfile", "certificate_extapp")?;
        let IssuerParts { certificate, key, passphrase, digest, program } =
            std::mem::take(&mut self.parts);
        self.key_file.clone_from(&key);
        let (chain, key) = match (certificate, key, program) {
            (None, _, program) => {
                self.issuer = program.map(Issuer::Program);
                return Ok(());
            }
            (_, _, Some(_)) => {
                return Err((CERT, "it cannot be used with certificate_issuer_program".into()));
            }
            (_, None, _) => return Err((CERT, "it needs certificate_issuer_key".into())),
            (Some(chain), Some(key), None) => (chain, key),
        };
        let signer = files::read_text(&key).and_then(|text| {
            Credential::assemble(&chain, text.expose())
                .and_then(|credential| credential.open(&passphrase))
                .map_err(|error| FileError::invalid(&key, error))
        });
        let signer = signer.map_err(blame("certificate_issuer_key"))?;
        let authority =
            Authority::new(signer, digest.unwrap_or(Nid::SHA256)).map_err(blame(CERT))?;
        authority.rehearse(None, None).map_err(blame(CERT))?;
        if let Some(path) = &self.extensions.file {
            let email = self.email_domain.as_ref().map(|domain| format!("user@{domain}"));
            let rehearsal = authority.rehearse(extensions.as_ref(), email.as_deref());
            let rehearsal = rehearsal.map_err(|error| FileError::invalid(path, error));
            rehearsal.map_err(blame("certificate_extfile"))?;
        }
        if self.map_program.is_none() {
            MapFile::load(&self.map_file()).map_err(blame("certificate_mapfile"))?;
        }
        self.issuer = Some(Issuer::Key(authority));
        Ok(())
    }
}

impl Config {
    /// Opens what issuing needs, so that a fault stops the start or the reload.
    pub(super) fn prepare_to_issue(&mut self) -> Result<(), Fault> {
        if self.policy.pam != Pam::Disabled {
            self.pam.check_available().map_err(blame("pam"))?;
        }
        self.proxy_extensions.check("proxy_extfile", "proxy_extapp")?;
        self.ca.load_issuer()
    }
}

fn blame<E: ToString>(directive: &'static str) -> impl Fn(E) -> Fault {
    move |cause| (directive, cause.to_string())
}

/// The kinds of value that only these directives take.
impl Line<'_> {
    pub(super) fn certificates(&self) -> Result<Chain, String> {
        let path = self.readable()?;
        let text = files::read_text(&path).map_err(|error| error.to_string())?;
        Chain::from_pem(text.expose()).map_err(|error| FileError::invalid(&path, error).to_string())
    }

    pub(super) fn directory(&self) -> Result<PathBuf, String> {
        let path = self.readable()?;
        if path.is_dir() { Ok(path) } else { Err(format!("{} is not a directory", path.display())) }
    }

    pub(super) fn digest(&self) -> Result<Nid, String> {
        let digest = MessageDigest::from_name(&self.word()?).filter(|digest| digest.size() >= 20);
        digest.map(|digest| digest.type_()).ok_or_else(|| "use sha256, sha384 or sha512".into())
    }

    pub(super) fn pam(&self) -> Result<Pam, String> {
        if self.boolean() == Ok(false) {
            return Ok(Pam::Disabled);
        }
        let (required, sufficient) = (("required", Pam::Required), ("sufficient", Pam::Sufficient));
        self.choice(&[required, sufficient, ("disabled", Pam::Disabled)])
    }

    pub(super) fn word(&self) -> Result<String, String> {
        let value = self.value()?;
        if value.is_empty() || !value.iter().all(u8::is_ascii_graphic) {
            return Err("it must be one word of printable ASCII".into());
        }
        Ok(value.iter().copied().map(char::from).collect())
    }
}
