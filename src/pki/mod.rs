//! X.509 for the grid: names, chains, trust, keys and the issuing of proxies.
//!
//! OpenSSL does all cryptography and path validation. This module adds the
//! grid's own rules, and keeps checked and unchecked things in separate types.

mod certificate;
mod chain;
pub mod challenge;
mod der;
mod error;
mod ffi;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod handshake;
pub mod issue;
pub mod keys;
mod names;
pub mod pem;
pub mod trust;
pub mod voms;

pub use certificate::{Certificate, ProxyKind};
pub use chain::Chain;
pub use error::{PkiError, Untrusted};
pub use ffi::{hello_extension, take_peers_unverified};
#[cfg(feature = "server")]
pub use issue::authority::{Authority, CertificateRequest, Profile, Unsigned};
pub use issue::extensions::Extensions;
pub use keys::credential::{Credential, OpenKey, Shortcut, Signer};
pub use keys::user_files::UserFile;
pub use names::folded::FoldedName;
pub use names::name::{Name, label_len};
pub use names::subject::SubjectName;
pub use trust::ca_status::{CaStatus, CrlState};
pub use trust::devices::{DeviceTrust, der_values};
pub use trust::store::TrustStore;
pub use trust::verify::VerifiedChain;

/// To follow any check that OpenSSL can fail without the binding taking its errors. Left in the
/// thread's queue, they would be blamed on the next TLS stream, such as the database's.
pub fn clear_openssl_errors() {
    drop(openssl::error::ErrorStack::get());
}

#[cfg(test)]
mod tests;
