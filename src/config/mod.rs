//! `myproxy-server.config`, with our own directives added.
//!
//! `docs/reference/configuration.md` is the reference.

mod agent;
mod authority;
mod database;
mod directives;
mod doors;
mod engine;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod ldap;
mod line;
mod map_file;
mod ocsp;
mod parse;
mod syslog;

pub use agent::tpm::{DeviceKey, TpmConfig};
pub use agent::{AgentConfig, ProxyFile};
pub use authority::{ExtensionSource, Issuer, OnlineCa};
pub use database::{Database, DatabaseHost, DatabaseTls};
pub use doors::attestation::Attestation;
pub use doors::hosts::Hosts;
pub use doors::https::{Https, Portal, TicketKey};
pub use doors::tokens::{TokenIssuer, Tokens};
pub use ldap::Ldap;
pub use map_file::MapFile;
pub use ocsp::Ocsp;
pub use syslog::Syslog;

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use crate::base::files::FileError;
use crate::base::text::Text;
use crate::base::{pam, sasl};
use crate::policy::Policy;

#[derive(Clone, Debug, Default)]
pub struct Config {
    pub policy: Policy,
    pub limits: Limits,
    pub check_multiple_credentials: bool,
    pub require_crl: bool,
    /// The trust roots that clients may download.
    pub cert_dir: Option<PathBuf>,
    pub passphrase_policy_program: Option<PathBuf>,
    pub accepted_credentials_mapfile: Option<PathBuf>,
    pub accepted_credentials_mapapp: Option<PathBuf>,
    pub attestation: Attestation,
    pub ca: OnlineCa,
    pub pam: pam::Service,
    pub proxy_extensions: ExtensionSource,
    pub seal_key_file: Option<PathBuf>,
    /// The URI of a token's key, which is to guard the seal key.
    pub seal_key_token: Option<String>,
    /// `None` is sled.
    pub database: Option<Database>,
    pub tls_max_version: TlsVersion,
    pub ocsp: Ocsp,
    pub sasl: sasl::Service,
    pub voms: Voms,
    pub https: Https,
    pub hosts: Hosts,
    pub tokens: Tokens,
    pub syslog: Syslog,
    /// What is odd about the file but no reason to refuse it.
    pub warnings: Vec<Diagnostic>,
    /// The numbers of the ignored lines that were probably meant to restrict access.
    pub misspelt_access_lines: Vec<usize>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum TlsVersion {
    V1_2,
    #[default]
    V1_3,
}

/// Whether the server asks VOs for attributes, and where.
#[derive(Clone, Debug, Default)]
pub struct Voms {
    pub adds_attributes: bool,
    /// A `vomses` file or directory.
    pub userconf: Option<PathBuf>,
    pub allows_client_vomses: bool,
}

/// What peers may consume.
#[derive(Clone, Debug)]
pub struct Limits {
    /// From accepting a connection to the last reply.
    pub request_timeout: Option<Duration>,
    pub request_size: usize,
    pub handshake_timeout: Duration,
    pub callout_timeout: Duration,
    pub connections: usize,
    pub connections_per_source: usize,
    pub key_derivations: usize,
    pub queued_work: usize,
    pub large_messages: usize,
    /// Of the RSA key in a request for a proxy.
    pub min_proxy_key_bits: u32,
    /// In bytes.
    pub request_memory: usize,
    /// From one source for one username, within the window.
    pub wrong_passphrases: usize,
    pub wrong_passphrase_window: Duration,
    /// In a minute, for all usernames together.
    pub wrong_passphrases_per_source: usize,
    pub key_cache_lifetime: Duration,
    pub key_pool_size: usize,
    pub audit_files: usize,
}

const MAX_KEY_CACHE_LIFETIME: Duration = Duration::from_secs(300);

impl Default for Limits {
    fn default() -> Self {
        Self {
            request_timeout: Some(Duration::from_secs(120)),
            request_size: 1 << 20,
            handshake_timeout: Duration::from_secs(10),
            callout_timeout: Duration::from_secs(30),
            connections: 16_384,
            // A busy portal brings hundreds from one address.
            connections_per_source: 1024,
            // Each takes 16 MiB and a core.
            key_derivations: std::thread::available_parallelism()
                .map_or(1, |cores| cores.get().min(16)),
            queued_work: 1024,
            large_messages: 64,
            min_proxy_key_bits: crate::pki::keys::key::RSA_BITS,
            request_memory: 64 << 20,
            wrong_passphrases: 10,
            wrong_passphrase_window: Duration::from_secs(300),
            wrong_passphrases_per_source: 60,
            key_cache_lifetime: MAX_KEY_CACHE_LIFETIME,
            key_pool_size: 32,
            audit_files: 256,
        }
    }
}

/// Something said about a file, or about one line of it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct Diagnostic {
    pub path: PathBuf,
    pub line: Option<usize>,
    pub text: String,
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.path.display())?;
        self.line.iter().try_for_each(|line| write!(f, ":{line}"))?;
        // It may quote a path from the file.
        write!(f, ": {}", Text::from(self.text.as_str()))
    }
}

impl From<FileError> for Diagnostic {
    fn from(error: FileError) -> Self {
        Self { path: error.path, line: None, text: error.cause.to_string() }
    }
}

#[cfg(test)]
mod tests;
