//! The names of MyProxy's programs, to which this binary answers through symlinks.

#[cfg(feature = "server")]
mod admin;
pub mod programs;
#[cfg(feature = "server")]
mod server;

use std::process::ExitCode;

use clap::Args;

use super::Failure;

/// A program's own flags, and what it does with them.
pub(super) trait Run: Args {
    fn run(self, verbose: bool) -> Result<ExitCode, Failure>;
}
