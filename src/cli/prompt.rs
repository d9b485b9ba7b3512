//! Passphrases, from the terminal or from standard input. Never from arguments.

use std::fs::File;
use std::io::{self, IsTerminal};

use nix::errno::Errno;

use super::Failure;
use crate::secret::Secret;

/// The protocol's limit.
const MAX_BYTES: usize = 1024;

#[derive(Clone, Copy, Debug, Default, clap::Args)]
pub struct Prompt {
    /// Read passphrases from standard input, one to a line
    #[arg(short = 'S', long = "stdin_pass", alias = "stdin-pass")]
    pub from_stdin: bool,
}

impl Prompt {
    pub fn ask(self, question: &str) -> Result<Secret, Failure> {
        // Like the stock programs, it reads standard input where there is no terminal to ask at.
        // A line that is typed is never shown, even with -S.
        if (self.from_stdin && !io::stdin().is_terminal()) || File::open("/dev/tty").is_err() {
            return line_from_stdin();
        }
        let typed = rpassword::prompt_password(question);
        Ok(typed.map_err(|error| format!("\nno passphrase was typed: {error}"))?.into())
    }

    /// Asks twice at a terminal, where a slip cannot be seen.
    pub fn ask_new(self, question: &str) -> Result<Secret, Failure> {
        let passphrase = self.ask(question)?;
        if !self.from_stdin && self.ask(&format!("Verifying - {question}"))? != passphrase {
            return Err("the two passphrases differ".into());
        }
        Ok(passphrase)
    }
}

/// Byte by byte, so that no buffer keeps a copy.
fn line_from_stdin() -> Result<Secret, Failure> {
    let (mut line, mut byte) = (Secret::default(), Secret::zeroed(1));
    loop {
        match nix::unistd::read(io::stdin(), byte.expose_mut()) {
            // Taking silence for an empty passphrase could strip a key of its protection.
            Ok(0) if line.is_empty() => {
                return Err("standard input ended where a passphrase was expected".into());
            }
            Ok(0) => break,
            Ok(_) if byte.expose() == b"\n" => break,
            Ok(_) if line.len() > MAX_BYTES => {
                return Err("the passphrase is longer than 1024 bytes".into());
            }
            Ok(_) => line.push(byte.expose()),
            Err(Errno::EINTR) => {}
            Err(errno) => return Err(format!("cannot read a passphrase: {}", errno.desc()).into()),
        }
    }
    Ok(line.expose().strip_suffix(b"\r").unwrap_or(line.expose()).into())
}
