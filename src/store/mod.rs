//! Keeping things safe at rest.
//!
//! Three layers: a [`Backend`] holds opaque rows and swaps them atomically;
//! [`Store`] seals and opens them; and `credentials` gives them meaning.

mod backend;
mod credentials;
mod crypt;
mod directory;
mod myproxy;
mod record;
mod rows;
mod seal;
mod serials;
mod sled;
mod socket;
mod view;

pub use backend::{Backend, Revision};
pub use credentials::Stored;
pub use directory::StorageDirectory;
pub use myproxy::{ExportDirectory, ExportReport, ImportReport, holds_myproxy_files};
pub use record::Record;
pub use rows::Store;
pub use seal::SealKey;
pub use socket::{AdminSocket, ServerPaths};

use std::path::PathBuf;

use crate::files::FileError;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("the store is temporarily unavailable: {0}")]
    Unavailable(String),
    #[error("the record for {0} is damaged")]
    Damaged(String),
    #[error("the store has format {0}, which only a newer Procura can read")]
    NewerFormat(u8),
    #[error(
        "the seal key {0} is missing, and the store cannot be read without it; restore it or set seal_key_file"
    )]
    KeyMissing(PathBuf),
    #[error(
        "wrong seal key: the store was sealed with another; restore that one or set seal_key_file"
    )]
    WrongKey,
    #[error("the store in {0} is in use by another process")]
    InUse(PathBuf),
    #[error("the server reports: {0}")]
    Reported(String),
    #[error(transparent)]
    File(#[from] FileError),
}

impl StoreError {
    fn unavailable(cause: impl ToString) -> Self {
        Self::Unavailable(cause.to_string())
    }
}

#[cfg(test)]
mod tests;
