//! `procura admin audit`.

use std::io::{self, Write};
use std::ops::ControlFlow;
use std::path::Path;
use std::process::ExitCode;

use super::Context;
use crate::audit::{self, Line, Query, SearchOrder};
use crate::base::text;
use crate::cli::{Failure, complain, exit_code};

#[derive(clap::Args)]
pub struct Audit {
    #[command(flatten)]
    query: Query,
    /// Only the newest COUNT of those that match
    #[arg(short = 'n', long, value_name = "COUNT", value_parser = clap::value_parser!(u32).range(1..))]
    last: Option<u32>,
    /// Check the chain of hashes, and print no lines
    #[arg(long, conflicts_with_all = ["Query", "last"])]
    verify: bool,
    /// With --verify: a hash noted earlier, which the trail must still hold
    #[arg(long, value_name = "HASH", requires = "verify")]
    anchor: Option<String>,
}

impl Audit {
    pub fn run(self, context: &Context) -> Result<ExitCode, Failure> {
        let storage = context.location.storage();
        let directory = audit::directory(&storage);
        if directory.try_exists().is_ok_and(|exists| !exists) {
            let place = storage.display();
            return Err(format!(
                "there is no audit trail in {place}; name the storage directory with -s"
            )
            .into());
        }
        if self.verify { self.check(context, &directory) } else { self.list(context, &directory) }
    }

    fn check(self, context: &Context, directory: &Path) -> Result<ExitCode, Failure> {
        let anchor = self.anchor.map(|hash| hash.trim().to_lowercase());
        let verdict = audit::verify(directory, anchor.as_deref())?;
        context.print(&verdict, |out| match (&verdict.head, verdict.first_seq) {
            _ if !verdict.faults.is_empty() => {
                verdict.faults.iter().for_each(complain);
                writeln!(out, "The audit trail is NOT intact.")
            }
            (Some(head), Some(first)) => {
                writeln!(
                    out,
                    "Lines {first} to {} are intact. The last hash is {}",
                    head.seq, head.hash
                )
            }
            _ => writeln!(out, "The audit trail is empty."),
        })?;
        Ok(exit_code(verdict.faults.is_empty()))
    }

    fn list(self, context: &Context, directory: &Path) -> Result<ExitCode, Failure> {
        let mut out = io::BufWriter::new(io::stdout().lock());
        let mut print = |line: &Line| match context.json {
            true => writeln!(out, "{}", text::terminal_safe_json(&serde_json::to_string(line)?)),
            false => writeln!(out, "{} {}", line.entry.time, line.entry),
        };
        let (mut newest, mut printed) = (Vec::new(), Ok(()));
        let order =
            self.last.map_or(SearchOrder::OldestFirst, |_| SearchOrder::NewestFirst(usize::MAX));
        let unreadable = audit::search(directory, &self.query, order, |line| {
            match self.last {
                Some(_) => newest.push(line),
                None => printed = print(&line),
            }
            let is_done = printed.is_err() || self.last == Some(newest.len() as u32);
            if is_done { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })?;
        printed?;
        newest.iter().rev().try_for_each(print)?;
        out.flush()?;
        if unreadable > 0 {
            complain(format_args!("{unreadable} lines cannot be read; --verify says which"));
        }
        Ok(exit_code(unreadable == 0))
    }
}
