//! Passphrases, from the terminal or from standard input. Never from arguments.
//!
//! Each error begins with the stock programs' words.

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;

use nix::errno::Errno;
use nix::sys::signal::{Signal, raise};
use nix::sys::termios::{self, InputFlags, LocalFlags, SetArg, SpecialCharacterIndices::*};

use crate::base::secret::Secret;
use crate::cli::{Failure, complain};

/// The protocol's limits.
const MAX_BYTES: usize = 1024;
const MIN_BYTES: usize = 6;

#[derive(Clone, Copy, Debug, Default, clap::Args)]
pub struct Prompt {
    /// Read passphrases from standard input, one to a line
    #[arg(short = 'S', long = "stdin_pass", aliases = ["stdin-pass", "s"])]
    pub from_stdin: bool,
}

impl Prompt {
    pub fn ask(self, question: &str) -> Result<Secret, Failure> {
        let terminal = File::options().read(true).write(true).open("/dev/tty");
        let answer = match terminal {
            // A line that is typed is never shown, even with -S.
            Ok(terminal) if !self.from_stdin || io::stdin().is_terminal() => {
                typed_at(&terminal, question)
            }
            _ if self.from_stdin => line_from(io::stdin(), None),
            _ => {
                let _ = write!(io::stderr(), "{question}");
                let line = line_from(io::stdin(), None);
                complain("");
                line
            }
        };
        let heading =
            if self.from_stdin { "Error reading passphrase" } else { "Error entering passphrase." };
        Ok(answer.map_err(|why| format!("{heading}\n{why}"))?)
    }

    /// Asks twice at a terminal, where a slip cannot be seen.
    pub fn ask_new(self, question: &str) -> Result<Secret, Failure> {
        let passphrase = self.ask(question)?;
        if !self.from_stdin && self.ask(&format!("Verifying - {question}"))? != passphrase {
            return Err(
                "Verify failure\nError entering passphrase.\nthe two passphrases differ".into()
            );
        }
        too_short(&passphrase).map_or(Ok(passphrase), |fault| Err(fault.into()))
    }
}

pub fn too_short(passphrase: &Secret) -> Option<String> {
    (1..MIN_BYTES)
        .contains(&passphrase.len())
        .then(|| format!("Passphrase must be at least {MIN_BYTES} characters long."))
}

/// The terminal edits the line, so its bytes are those that the stock programs would get.
fn typed_at(mut terminal: &File, question: &str) -> io::Result<Secret> {
    let usual = termios::tcgetattr(terminal)?;
    let mut hidden = usual.clone();
    hidden.local_flags = (usual.local_flags | LocalFlags::ICANON) - LocalFlags::ECHO;
    hidden.input_flags |= InputFlags::ICRNL;
    // Ctrl-C only ends the line, so that the echo is back before it ends the program.
    let mut set =
        |index: usize, byte| Some(std::mem::replace(hidden.control_chars.get_mut(index)?, byte));
    let interrupt = set(VINTR as usize, termios::_POSIX_VDISABLE)
        .filter(|byte| *byte != termios::_POSIX_VDISABLE);
    interrupt.and_then(|byte| set(VEOL as usize, byte));

    // What a script has typed ahead is kept.
    termios::tcsetattr(terminal, SetArg::TCSANOW, &hidden)?;
    let line = write!(terminal, "{question}").and_then(|()| line_from(terminal, interrupt));
    termios::tcsetattr(terminal, SetArg::TCSANOW, &usual)?;
    writeln!(terminal)?;
    if line.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::Interrupted) {
        raise(Signal::SIGINT)?;
    }
    line
}

/// Byte by byte, so that no buffer keeps a copy.
fn line_from(input: impl AsFd, interrupt: Option<u8>) -> io::Result<Secret> {
    let (mut line, mut byte) = (Secret::default(), Secret::zeroed(1));
    loop {
        match nix::unistd::read(&input, byte.expose_mut()) {
            // Taking silence for an empty passphrase could strip a key of its protection.
            Ok(0) if line.is_empty() => {
                return Err(io::Error::other(
                    "standard input ended where a passphrase was expected",
                ));
            }
            Ok(0) => break,
            Ok(_) if byte.expose() == b"\n" => break,
            Ok(_) if byte.expose() == interrupt.as_slice() => return Err(Errno::EINTR.into()),
            Ok(_) if line.len() > MAX_BYTES => {
                return Err(io::Error::other("the passphrase is longer than 1024 bytes"));
            }
            Ok(_) => line.push(byte.expose()),
            Err(Errno::EINTR) => {}
            Err(errno) => return Err(errno.into()),
        }
    }
    Ok(line.expose().strip_suffix(b"\r").unwrap_or(line.expose()).into())
}
