//! One installation in a temporary directory: a CA, a host certificate, a config and a store.

use std::collections::BTreeMap;
use std::fs::{self, Permissions};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use tempfile::{NamedTempFile, TempDir};

use super::trust_dir::TrustDir;
use super::{Credential, Draft, Server};

/// Anyone may upload and anyone with the passphrase may fetch. The rest is up to each owner.
pub const OPEN: &str = r#"
accepted_credentials "*"
authorized_retrievers "*"
default_retrievers "*"
authorized_renewers "*"
default_renewers "none"
authorized_key_retrievers "*"
default_key_retrievers "none"
trusted_retrievers "*"
default_trusted_retrievers "none"
"#;

/// The full name of whoever plays `role`.
pub fn dn(role: &str) -> String {
    format!("/DC=org/DC=example/CN={role}")
}

pub struct Site {
    directory: TempDir,
    pub ca: Credential,
    pub trust: TrustDir,
}

impl Site {
    pub fn new() -> Self {
        Self::under(Draft::authority(&dn("Root CA")).self_signed())
    }

    pub fn under(ca: Credential) -> Self {
        let directory = TempDir::with_prefix("procura-test-").unwrap();
        let trust = TrustDir::create(directory.path().join("certificates"));
        trust.add(&ca);
        let site = Self { directory, ca, trust };
        site.install_host(&Draft::host(&dn("localhost")).signed_by(&site.ca));
        site
    }

    pub fn user(&self, role: &str) -> Credential {
        Draft::user(&dn(role)).signed_by(&self.ca)
    }

    /// Another trusted root, which a test can spoil without cutting off the host and other callers.
    pub fn second_ca(&self) -> Credential {
        let ca = Draft::authority(&dn("Second CA")).self_signed();
        self.trust.add(&ca);
        ca
    }

    pub fn install_host(&self, host: &Credential) {
        self.write("hostkey.pem", host.key_pem(""));
        self.write("hostcert.pem", host.cert_pem());
    }

    pub fn configure(&self, config: &str) {
        self.write("server.config", config);
    }

    /// Starts a server on 127.0.0.1, on whatever store an earlier one left.
    pub fn serve(&self, config: &str) -> Server<'_> {
        self.configure(config);
        Server::start(self, "127.0.0.1").unwrap_or_else(|log| panic!("no server:\n{log}"))
    }

    /// Expects the server to exit with a failure, and returns what it said.
    #[track_caller]
    pub fn fail_to_serve(&self, config: &str) -> String {
        self.configure(config);
        let started = Server::start(self, "127.0.0.1");
        started.err().expect("the server started")
    }

    /// A line for the config that turns on the sending of trust roots.
    pub fn cert_dir_directive(&self) -> String {
        format!("cert_dir {}\n", self.trust.path.display())
    }

    /// So that the libraries of its peers read the site's files, and never the machine's.
    pub fn peers_settings(&self) -> impl Iterator<Item = (&'static str, PathBuf)> {
        let files = [
            ("X509_VOMS_DIR", "vomsdir"),
            ("SOFTHSM2_CONF", "softhsm2.conf"),
            ("LDAPTLS_CACERT", "ldap-ca.pem"),
            ("SASL_CONF_PATH", ""),
            ("KRB5_CONFIG", "krb5.conf"),
            ("KRB5_KDC_PROFILE", "krb5.conf"),
            ("KRB5_KTNAME", "keytab"),
            ("KRB5CCNAME", "tickets"),
            ("KRB5RCACHEDIR", ""),
        ];
        files.into_iter().map(|(variable, name)| (variable, self.path(name)))
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    /// Writes a file that only its owner can read, as Globus demands of keys.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(name);
        replace_file(&path, contents.as_ref(), 0o600);
        path
    }

    /// Writes a shell script, and returns its path.
    pub fn script(&self, name: &str, body: &str) -> String {
        let path = self.path(name);
        replace_file(&path, format!("#!/bin/sh\n{body}\n").as_bytes(), 0o700);
        path.display().to_string()
    }

    pub fn store_files(&self) -> BTreeMap<PathBuf, Vec<u8>> {
        files_under(&self.path("store"))
    }
}

/// Renames into place, so that a running server never sees half a file.
pub fn replace_file(path: &Path, contents: &[u8], mode: u32) {
    let mut file = NamedTempFile::new_in(path.parent().unwrap()).unwrap();
    file.write_all(contents).unwrap();
    fs::set_permissions(file.path(), Permissions::from_mode(mode)).unwrap();
    file.persist(path).unwrap();
}

/// Every file below `directory`, with its contents.
pub fn files_under(directory: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let mut files = BTreeMap::new();
    for entry in fs::read_dir(directory).unwrap() {
        let entry = entry.unwrap();
        let kind = entry.file_type().unwrap();
        if kind.is_dir() {
            files.extend(files_under(&entry.path()));
        } else if kind.is_file() {
            files.insert(entry.path(), fs::read(entry.path()).unwrap());
        }
    }
    files
}
