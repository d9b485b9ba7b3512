//! The `ca_ldap_*` directives, and the CAs that OpenLDAP's own settings trust.

use std::env;
use std::path::{Path, PathBuf};

use native_tls::{Certificate, TlsConnector};
use url::Url;

use super::line::{Fault, Line};
use crate::base::files::{self, FileError};
use crate::base::secret::Secret;
use crate::base::text;

const SETTINGS_FILES: [&str; 2] = ["/etc/ldap/ldap.conf", "/etc/openldap/ldap.conf"];

#[derive(Clone, Debug, Default)]
pub struct Ldap {
    /// In the order in which they are tried. None while LDAP is off.
    pub servers: Vec<Url>,
    pub search_base: Option<String>,
    pub uid_attribute: String,
    /// Without one, the entry's own name is the subject.
    pub dn_attribute: Option<String>,
    pub bind_dn: Option<String>,
    pub passphrase: Secret,
    pub starts_tls: bool,
    pub ignores_case: bool,
    pub tls: Option<TlsConnector>,
}

impl Ldap {
    pub fn is_on(&self) -> bool {
        !self.servers.is_empty()
    }

    pub(super) fn finish(&mut self) -> Result<(), Fault> {
        const SERVER: &str = "ca_ldap_server";
        if self.is_on() && (self.search_base.is_none() || self.uid_attribute.is_empty()) {
            return Err((SERVER, "it needs ca_ldap_searchbase and ca_ldap_uid_attribute".into()));
        }
        if self.servers.iter().any(|server| self.starts_tls || server.scheme() == "ldaps") {
            self.tls = Some(connector().map_err(|cause| (SERVER, cause))?);
        }
        Ok(())
    }
}

pub(super) fn servers(line: &Line<'_>) -> Result<Vec<Url>, String> {
    let read = |word: &[u8]| {
        let url = Url::parse(str::from_utf8(word).ok()?).ok()?;
        (["ldap", "ldaps"].contains(&url.scheme()) && url.has_host() && url.password().is_none())
            .then_some(url)
    };
    let words = line.values().iter().flat_map(|value| value.split(|byte| b" \t,".contains(byte)));
    let all: Option<Vec<_>> = words.filter(|word| !word.is_empty()).map(read).collect();
    all.filter(|all| !all.is_empty()).ok_or_else(|| {
        "write ldap://HOST[:PORT] or ldaps://HOST[:PORT], with spaces between several".into()
    })
}

/// It goes into a filter as it is.
pub(super) fn attribute(line: &Line<'_>) -> Result<String, String> {
    let is_name = |word: &String| {
        word.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-;".contains(&byte))
    };
    Some(line.word()?).filter(is_name).ok_or_else(|| "it must be an attribute's name".into())
}

/// The system's CAs count only if OpenLDAP's settings name none.
fn connector() -> Result<TlsConnector, String> {
    let mut paths: Vec<_> = setting("TLS_CACERT").into_iter().collect();
    let directory = setting("TLS_CACERTDIR");
    let mut builder = TlsConnector::builder();
    builder.disable_built_in_roots(directory.is_some() || !paths.is_empty());
    let required = paths.len();
    paths.extend(directory.iter().flat_map(|directory| files::list(directory).unwrap_or_default()));
    for (place, path) in paths.iter().enumerate() {
        match read_roots(path) {
            Ok(roots) => roots.into_iter().for_each(|root| _ = builder.add_root_certificate(root)),
            Err(error) if place < required => return Err(format!("TLS_CACERT: {error}")),
            // A directory holds other things too.
            Err(_) => {}
        }
    }
    builder.build().map_err(|error| error.to_string())
}

fn read_roots(path: &Path) -> Result<Vec<Certificate>, FileError> {
    Certificate::stack_from_pem(files::read_text(path)?.expose())
        .map_err(|error| FileError::invalid(path, error))
}

/// From the environment, or else the last line that sets it in `ldap.conf` and then `LDAPCONF`.
fn setting(name: &str) -> Option<PathBuf> {
    let in_file = |path: PathBuf| {
        let file = files::read_text(&path).ok()?;
        let values = text::lines(file.expose()).filter_map(|line| {
            let (key, value) = str::from_utf8(line).ok()?.trim().split_once([' ', '\t'])?;
            key.eq_ignore_ascii_case(name).then(|| value.trim().into())
        });
        values.last()
    };
    let files = SETTINGS_FILES
        .map(PathBuf::from)
        .into_iter()
        .chain(env::var_os("LDAPCONF").map(Into::into));
    env::var_os(format!("LDAP{name}")).map(Into::into).or_else(|| files.rev().find_map(in_file))
}
