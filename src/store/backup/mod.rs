//! Whatever reads or replaces a whole database: backups, restores and key rotation.

pub(super) mod census;
pub(super) mod file;
mod next_key;
pub(super) mod rebuild;
