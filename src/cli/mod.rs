//! Arguments, prompts and printing. No rules.

#[cfg(feature = "server")]
mod admin;
#[cfg(feature = "server")]
mod agent;
#[cfg(feature = "server")]
mod check;
#[cfg(feature = "server")]
mod demo;
mod input;
pub mod main;
mod output;
#[cfg(feature = "server")]
mod package_files;
#[cfg(feature = "server")]
mod serve;
mod stock;
#[cfg(feature = "server")]
mod ticket;
mod user;

pub use main::main;

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

/// Whatever stops a command. It is printed, and the exit status is 1.
type Failure = Box<dyn std::error::Error>;

fn conclude(prefix: &str, outcome: Result<ExitCode, Failure>) -> ExitCode {
    outcome.unwrap_or_else(|failure| {
        // `| head` has seen all that it wants to.
        if failure
            .downcast_ref::<io::Error>()
            .is_none_or(|error| error.kind() != io::ErrorKind::BrokenPipe)
        {
            complain(format_args!("{prefix}{failure}"));
        }
        ExitCode::FAILURE
    })
}

/// Unlike `eprintln!`, this does not panic when standard error is closed.
fn complain(message: impl Display) {
    let _ = writeln!(io::stderr(), "{message}");
}

fn exit_code(succeeded: bool) -> ExitCode {
    if succeeded { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

#[cfg(feature = "server")]
fn block_on<T>(work: impl Future<Output = T>) -> T {
    actix::System::new().block_on(work)
}

#[cfg(not(feature = "server"))]
fn block_on<T>(work: impl Future<Output = T>) -> T {
    match tokio::runtime::Builder::new_current_thread().enable_all().build() {
        Ok(runtime) => runtime.block_on(work),
        Err(error) => {
            complain(format_args!("procura: {error}"));
            std::process::exit(1)
        }
    }
}
