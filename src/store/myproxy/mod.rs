//! MyProxy's storage directory: reading credentials from one, and writing one.
//!
//! ```text
//! STEM.creds   certificate, key and chain, as PEM
//! STEM.data    NAME=value lines, then END_OPTIONS
//! STEM.lock    a message, while the credential is locked
//! ```

mod data;
mod entry;
mod export;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod import;
mod marker;
mod report;
mod stem;
mod survey;

pub use entry::holds_myproxy_files;
pub use export::ExportDirectory;
pub use report::{ExportReport, ImportReport};

/// Credentials to a commit. A flush for each would take most of the time.
const BATCH: usize = 500;
/// Each retry means that another writer succeeded.
const COMMIT_ATTEMPTS: usize = 100;

fn contended() -> super::StoreError {
    super::StoreError::unavailable("too many writers are changing these credentials")
}
