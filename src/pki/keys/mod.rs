//! Private keys, their encryption, and the credentials that hold them.

pub mod cost;
pub(super) mod credential;
pub mod key;
mod pkcs8;
mod scrypt;
#[cfg(feature = "server")]
mod shortcut;
mod traditional;
pub mod user_files;
