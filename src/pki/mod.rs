//! X.509 for the grid: names, chains, trust, keys and the issuing of proxies.
//!
//! OpenSSL does all cryptography and path validation. This module adds the
//! grid's own rules, and keeps checked and unchecked things in separate types.

mod authority;
pub mod authority_files;
mod certificate;
mod chain;
pub mod challenge;
mod cost;
mod credential;
mod crl;
mod crl_scope;
mod der;
mod devices;
mod error;
mod extensions;
mod ffi;
mod folded;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod handshake;
pub mod held;
mod host_name;
pub mod key;
mod name;
mod outlook;
pub mod pem;
mod pkcs8;
mod policies;
pub mod proxy;
mod scrypt;
mod shortcut;
mod signing_policy;
mod standing;
mod subject;
pub mod throwaway;
mod traditional;
mod trust;
mod verify;

pub use authority::{Authority, CertificateRequest, Profile};
pub use certificate::{Certificate, ProxyKind};
pub use chain::Chain;
pub use credential::{Credential, OpenKey, Signer};
pub use devices::DeviceTrust;
pub use error::{PkiError, Untrusted};
pub use extensions::Extensions;
pub use ffi::{hello_extension, take_peers_unverified};
pub use folded::FoldedName;
pub use held::Held;
pub use name::{Name, label_len};
pub use shortcut::Shortcut;
pub use standing::{CrlState, Standing};
pub use subject::SubjectName;
pub use trust::TrustStore;
pub use verify::VerifiedChain;

/// To follow any check that OpenSSL can fail without the binding taking its errors. Left in the
/// thread's queue, they would be blamed on the next TLS stream, such as the database's.
pub fn clear_openssl_errors() {
    drop(openssl::error::ErrorStack::get());
}

#[cfg(test)]
mod tests;
