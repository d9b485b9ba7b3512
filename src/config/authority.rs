//! The directives of the online CA, and the files that they name.

use std::ffi::CString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use openssl::hash::MessageDigest;
use openssl::nid::Nid;

use super::engine::Engine;
use super::ldap::Ldap;
use super::line::{Fault, Line};
use super::{Config, Diagnostic, MapFile};
use crate::base::files::{self, FileError};
use crate::base::secret::Secret;
use crate::base::token::{KeyAddress, Pin};
use crate::pki::{Authority, Chain, Credential, Extensions};
use crate::policy::Requirement;

const DEFAULT_LIFETIME: Duration = Duration::from_secs(12 * 3600);
const DEFAULT_MAP_FILE: &str = "/etc/grid-security/grid-mapfile";

#[derive(Clone, Debug)]
pub enum Issuer {
    Key(Box<Authority>),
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
    /// Or where the PIN of its token is written.
    pub pin_file: Option<PathBuf>,
    /// Locked while a token signs, for one that can do only one thing at a time.
    pub lock_file: Option<PathBuf>,
    pub ldap: Ldap,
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
    /// As a path, and as it is written.
    pub key: Option<(PathBuf, Secret)>,
    pub engine: Engine,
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

    fn load_issuer(&mut self, config: &Path) -> Result<(), Fault> {
        const CERT: &str = "certificate_issuer_cert";
        const KEY: &str = "certificate_issuer_key";
        let extensions = self.extensions.check("certificate_extfile", "certificate_extapp")?;
        let IssuerParts { certificate, key, engine, passphrase, digest, program } =
            std::mem::take(&mut self.parts);
        self.ldap.finish()?;
        let token =
            engine.key_address(key.as_ref().map_or(b"", |(_, name)| name.expose()), config)?;
        let (chain, key) = match (certificate, key, program) {
            (None, _, program) => {
                self.issuer = program.map(Issuer::Program);
                return Ok(());
            }
            (_, _, Some(_)) => {
                return Err((CERT, "it cannot be used with certificate_issuer_program".into()));
            }
            (_, None, _) => return Err((CERT, "it needs certificate_issuer_key".into())),
            (Some(chain), Some((key, _)), None) => (chain, key),
        };
        let digest = digest.unwrap_or(Nid::SHA256);
        let authority = if let Some(token) = token {
            self.pin_file = token.pin.as_ref().map(|pin| pin.file.clone());
            Authority::in_token(chain, token, digest).map_err(blame(KEY))?
        } else {
            self.key_file = Some(key.clone());
            let signer = files::read_text(&key).and_then(|text| {
                Credential::assemble(&chain, text.expose())
                    .and_then(|credential| credential.open(&passphrase))
                    .map_err(|error| FileError::invalid(&key, error))
            });
            Authority::new(&signer.map_err(blame(KEY))?, digest).map_err(blame(CERT))?
        };
        authority.rehearse(None, None).map_err(blame(CERT))?;
        if let Some(path) = &self.extensions.file {
            let email = self.email_domain.as_ref().map(|domain| format!("user@{domain}"));
            let rehearsal = authority.rehearse(extensions.as_ref(), email.as_deref());
            let rehearsal = rehearsal.map_err(|error| FileError::invalid(path, error));
            rehearsal.map_err(blame("certificate_extfile"))?;
        }
        if self.map_program.is_none() && !self.ldap.is_on() {
            MapFile::load(&self.map_file()).map_err(blame("certificate_mapfile"))?;
        }
        self.issuer = Some(Issuer::Key(Box::new(authority)));
        Ok(())
    }
}

impl Config {
    /// Apart from reading the config, since it costs a try of the PIN and a token may hang.
    pub fn try_token(&self, path: &Path) -> Result<(), Diagnostic> {
        let Some(Issuer::Key(authority)) = self.ca.issuer.clone() else { return Ok(()) };
        let (sender, outcome) = std::sync::mpsc::channel();
        std::thread::spawn(move || {
            sender.send(authority.try_token().map_err(|error| error.to_string()))
        });
        let silent = |_| Err("the token did not answer within callout_timeout".into());
        outcome.recv_timeout(self.limits.callout_timeout).unwrap_or_else(silent).map_err(|cause| {
            Diagnostic {
                path: path.into(),
                line: None,
                text: format!("certificate_issuer_key: {cause}"),
            }
        })
    }

    /// Opens what issuing needs, so that a fault stops the start or the reload.
    pub(super) fn prepare_to_issue(&mut self, path: &Path) -> Result<(), Fault> {
        if self.policy.pam != Requirement::Disabled {
            self.pam.check_available().map_err(blame("pam"))?;
        }
        self.proxy_extensions.check("proxy_extfile", "proxy_extapp")?;
        if self.policy.sasl != Requirement::Disabled {
            self.sasl.begin().map_err(blame("sasl"))?;
        }
        if self.ocsp.is_required && !self.ocsp.is_on() {
            return Err((
                "ocsp_required",
                "it needs ocsp_responder_url, or ocsp_policy aia".into(),
            ));
        }
        self.ca.load_issuer(path)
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

    pub(super) fn requirement(&self) -> Result<Requirement, String> {
        if self.boolean() == Ok(false) {
            return Ok(Requirement::Disabled);
        }
        let (required, sufficient) =
            (("required", Requirement::Required), ("sufficient", Requirement::Sufficient));
        self.choice(&[required, sufficient, ("disabled", Requirement::Disabled)])
    }

    pub(super) fn text(&self) -> Result<String, String> {
        String::from_utf8(self.value()?.into()).map_err(|_| "it must be UTF-8".into())
    }

    pub(super) fn c_word(&self) -> Result<CString, String> {
        CString::new(self.word()?).map_err(|error| error.to_string())
    }

    /// It is copied into the seal key's file, so it must hold no secret.
    pub(super) fn token_uri(&self) -> Result<String, String> {
        let uri = self
            .word()
            .ok()
            .filter(|uri| KeyAddress::is_uri(uri.as_bytes()))
            .ok_or("it must be a pkcs11: URI, with %20 for a space")?;
        match KeyAddress::parse(uri.as_bytes(), self.base())?.pin {
            Some(Pin { value: Some(_), .. }) => {
                Err("name a file in pin-source, in place of pin-value".into())
            }
            _ => Ok(uri),
        }
    }

    pub(super) fn word(&self) -> Result<String, String> {
        let value = self.value()?;
        if value.is_empty() || !value.iter().all(u8::is_ascii_graphic) {
            return Err("it must be one word of printable ASCII".into());
        }
        Ok(value.iter().copied().map(char::from).collect())
    }
}
