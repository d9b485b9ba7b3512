//! `procura admin`.

mod audit;
mod backup;
mod bans;
pub mod change_pass;
mod console;
mod explain;
mod hosts;
pub mod load;
mod node;
pub mod query;
pub mod tasks;
mod transfer;

use std::io::{self, Write};
use std::path::PathBuf;

use serde::Serialize;

use super::Failure;
use super::output::logging;
use crate::admin::{Absent, Admin, Location};

/// What every task needs: where the store is, and how to print.
pub struct Context {
    location: Location,
    json: bool,
}

impl Context {
    pub fn new(storage: Option<PathBuf>, config: Option<PathBuf>, json: bool) -> Self {
        logging::for_a_command();
        crate::base::progress::show_on_a_terminal();
        Self { location: Location { storage, config }, json }
    }

    async fn open(&self, absent: Absent) -> Result<Admin, Failure> {
        Ok(Admin::open(&self.location, absent).await?)
    }

    /// Prints `value` as JSON, or else lets `as_text` print.
    fn print(
        &self,
        value: &impl Serialize,
        as_text: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut out = io::BufWriter::new(io::stdout().lock());
        if self.json {
            crate::cli::output::json::write(&mut out, value)?;
        } else {
            as_text(&mut out)?;
        }
        out.flush()
    }
}
