//! Becoming a daemon.
//!
//! The program starts itself again instead of forking, which needs no `unsafe`.
//! The first process exits only once the second is serving, or has said why not.

use std::env;
use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{self, Command, ExitCode, Stdio};

use nix::fcntl::OFlag;
use nix::unistd::{dup2_stderr, dup2_stdout, setsid};

use crate::base::files::{AtPath, FileError};
use crate::cli::{Failure, exit_code};

/// Tells the second process that it is the one to serve.
pub const CHILD_FLAG: &str = "as-the-daemon";
const READY: &[u8] = b"ready";

pub fn launch() -> Result<ExitCode, Failure> {
    let mut arguments = env::args_os();
    let mut daemon = Command::new(env::current_exe()?);
    daemon
        .arg0(arguments.next().unwrap_or_default())
        .arg(format!("--{CHILD_FLAG}"))
        .args(arguments);
    let mut daemon = daemon.stdin(Stdio::null()).stdout(Stdio::piped()).spawn()?;

    let mut said = Vec::new();
    daemon.stdout.take().ok_or("the daemon has no pipe")?.take(64).read_to_end(&mut said)?;
    if said != READY {
        daemon.wait()?;
    }
    Ok(exit_code(said == READY))
}

/// Lets go of the terminal and the working directory, and tells [`launch`] that all is well.
pub fn detach() -> io::Result<()> {
    setsid()?;
    // Init scripts look for this name, and the symlink that gave it has been resolved.
    nix::sys::prctl::set_name(c"myproxy-server")?;
    env::set_current_dir("/")?;
    let nowhere = File::options().write(true).open("/dev/null")?;
    dup2_stderr(&nowhere)?;
    // Whoever was waiting may have given up, which is no reason not to serve.
    let _ = io::stdout().write_all(READY).and_then(|()| io::stdout().flush());
    Ok(dup2_stdout(&nowhere)?)
}

/// Locked for as long as the process lives, and removed when dropped.
pub struct PidFile {
    path: PathBuf,
    _locked: File,
}

impl PidFile {
    pub fn claim(path: &Path) -> Result<Self, FileError> {
        let mut options = File::options();
        options.write(true).create(true).mode(0o644).custom_flags(OFlag::O_NOFOLLOW.bits());
        let mut file = options.open(path).at(path)?;
        let taken = "a server is already running with this pid file; name another with -P";
        file.try_lock()
            .map_err(|error| match error {
                TryLockError::WouldBlock => io::Error::new(io::ErrorKind::AlreadyExists, taken),
                TryLockError::Error(error) => error,
            })
            .and_then(|()| file.set_len(0))
            .and_then(|()| writeln!(file, "{}", process::id()))
            .at(path)?;
        Ok(Self { path: std::path::absolute(path).at(path)?, _locked: file })
    }

    /// For a file that nobody asked for: only a running rival is an error.
    pub fn claim_if_possible(path: &Path) -> Result<Option<Self>, FileError> {
        match Self::claim(path) {
            Err(error) if error.cause.kind() == io::ErrorKind::AlreadyExists => Err(error),
            outcome => Ok(outcome.inspect_err(|error| tracing::warn!("{error}")).ok()),
        }
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}
