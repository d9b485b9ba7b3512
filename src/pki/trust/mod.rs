//! Trust directories, and deciding whether a chain leads to one of their CAs.

pub mod authority_files;
pub(super) mod ca_status;
pub(super) mod crl;
mod crl_scope;
pub(super) mod devices;
mod expiry;
pub mod ocsp;
pub(super) mod signing_policy;
pub(super) mod store;
pub(super) mod verify;
