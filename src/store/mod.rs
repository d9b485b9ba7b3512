//! Keeping things safe at rest.
//!
//! Three layers: a [`Backend`] holds opaque rows and swaps them atomically;
//! [`Store`] seals and opens them; and `credentials` gives them meaning.

mod backend;
mod backup;
mod changes;
mod directory;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod key_file;
mod myproxy;
mod postgres;
mod rows;
mod seal;
mod sled;
mod snapshot;
mod socket;
mod tables;

pub use backend::{Backend, Revision};
pub use backup::file::BackupFile;
pub use backup::full_scan::Census;
pub use backup::rebuild::Discard;
pub use changes::Handle;
pub use directory::StorageDirectory;
pub use myproxy::{ExportDirectory, ExportReport, ImportReport, holds_myproxy_files};
pub use rows::Store;
pub use seal::SealKey;
pub use socket::{AdminSocket, ServerPaths};
pub use tables::bans::Ban;
pub use tables::credentials::Stored;
pub use tables::documents::Document;
pub use tables::record::Record;
pub use tables::revisions::Unopened;

use std::path::PathBuf;

use crate::base::files::FileError;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("the store is temporarily unavailable: {0}")]
    Unavailable(String),
    #[error("the record for {0} is damaged")]
    Damaged(String),
    #[error("the database in {0} is damaged; restore a backup")]
    DamagedFile(PathBuf),
    #[error(
        "the database is damaged, and has lost writes that were acknowledged; restore a backup, or stop the server and remove {0} to accept what is left"
    )]
    LostWrites(PathBuf),
    #[error(
        "the disk that holds {path} is full: {} MiB are free, and this write must leave {}",
        free >> 20,
        reserve >> 20
    )]
    Full { path: PathBuf, free: u64, reserve: u64 },
    #[error(
        "a write to {0} failed, and no more are taken until there is room: {1}; if none is taken then, restart the server"
    )]
    WriteFailed(PathBuf, String),
    #[error("a restore or key rotation in {0} was interrupted; run it again")]
    Interrupted(PathBuf),
    #[error("there is a store in {0} already; --replace discards it for the backup")]
    Occupied(PathBuf),
    #[error(
        "damaged records: {count}, the first for {first}; nothing was changed. verify names them, and --skip-damaged leaves them out"
    )]
    WouldLose { count: u64, first: String },
    #[error("the store is now sealed with {next}; move that to {present}, which failed: {cause}")]
    KeyNotMoved { next: PathBuf, present: PathBuf, cause: std::io::Error },
    #[error("the store has format {0}, which only a newer Procura can read")]
    NewerFormat(u8),
    #[error(
        "the seal key {0} is missing, and the store cannot be read without it; restore it, or set seal_key_file and name the config with -c, before any task"
    )]
    KeyMissing(PathBuf),
    #[error(
        "wrong seal key: the store was sealed with another; restore that one or set seal_key_file"
    )]
    WrongKey,
    #[error("the store in {0} is in use by another process")]
    InUse(PathBuf),
    #[error(
        "the database is empty, but there is a store in {0}; move it with procura admin backup and restore, or remove it"
    )]
    NotMoved(PathBuf),
    #[error(
        "this server last used PostgreSQL; set storage_url again, or move back with procura admin backup and restore, or remove {0}"
    )]
    NotMovedBack(PathBuf),
    #[error(
        "the database is empty, though this server has used one before; check storage_url, or restore a backup, or remove {0} to start afresh"
    )]
    Vanished(PathBuf),
    #[error("the token that guards the seal key cannot be used: {0}")]
    Token(String),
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
mod backup_tests;
#[cfg(test)]
mod format_tests;
#[cfg(test)]
mod tests;
