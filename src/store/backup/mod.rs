//! Whatever reads or replaces a whole database: backups, restores and key rotation.

pub(super) mod file;
pub(super) mod full_scan;
mod next_key;
pub(super) mod rebuild;
