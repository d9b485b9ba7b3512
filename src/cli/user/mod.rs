//! The users' commands, with the flags, variables and output of MyProxy's clients.

mod identity;
pub mod init;
pub mod inspect;
mod keep_fresh;
pub mod logon;
pub mod manage;
mod proof_flags;
mod remote;
pub mod retrieve;
pub mod store;
mod token;
pub mod trust_roots;
mod voms;

use std::fmt::Display;
use std::io::{self, Write};

/// Unlike `println!`, this returns an error when standard output is closed.
fn say(line: impl Display) -> io::Result<()> {
    writeln!(io::stdout(), "{line}")
}
