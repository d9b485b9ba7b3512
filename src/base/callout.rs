//! Running the programs that a config names: no shell, a deadline, capped output.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::LazyLock;
use std::time::Duration;

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::process::{Child, Command};

use super::fair::{Capacity, FairSemaphore};
use super::text::Text;

/// For each of standard output and error. A certificate chain is a few KiB.
const MAX_OUTPUT: u64 = 64 * 1024;
/// A child that the program leaves behind may keep its output open. It gets this long to finish.
const AFTER_EXIT: Duration = Duration::from_millis(250);
/// Further calls wait their turn, within their own deadlines.
static RUNNING: LazyLock<FairSemaphore> =
    LazyLock::new(|| FairSemaphore::new(Capacity { common: 32, reserve: 32 }));

#[derive(Debug, thiserror::Error)]
#[error("the call-out {} failed: {cause}", program.display())]
pub struct CalloutError {
    program: PathBuf,
    cause: io::Error,
}

/// What a program that ran to its end had to say.
#[derive(Debug)]
pub struct Output {
    pub succeeded: bool,
    pub stdout: Text,
    pub stderr: Text,
}

/// Secrets go in `input`, since other accounts can read `arguments`.
pub async fn run(
    program: &Path,
    arguments: &[&[u8]],
    input: &[u8],
    deadline: Duration,
) -> Result<Output, CalloutError> {
    let attempt = async {
        let _turn = RUNNING.take().await;
        let mut command = Command::new(program);
        command.args(arguments.iter().map(|argument| OsStr::from_bytes(argument)));
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .process_group(0);
        Group(command.spawn()?).converse(input).await
    };
    let late =
        |_| Err(io::Error::other(format!("it did not finish within {} s", deadline.as_secs())));
    let outcome = tokio::time::timeout(deadline, attempt).await.unwrap_or_else(late);
    outcome.map_err(|cause| CalloutError { program: program.into(), cause })
}

/// A child and whatever it starts, all killed if it is abandoned.
struct Group(Child);

impl Group {
    async fn converse(mut self, input: &[u8]) -> io::Result<Output> {
        let (stdin, stdout, stderr) =
            (self.0.stdin.take(), self.0.stdout.take(), self.0.stderr.take());
        let feed = async {
            // A program may well decide without reading its input.
            if let Some(mut stdin) = stdin {
                let _ = stdin.write_all(input).await;
            }
            Ok(())
        };
        let (mut output, mut complaints) = (Vec::new(), Vec::new());
        let streams = async {
            let (stdout, stderr) =
                (read_capped(stdout, &mut output), read_capped(stderr, &mut complaints));
            tokio::try_join!(feed, stdout, stderr).map(drop)
        };
        let exit = async {
            self.0.wait().await?;
            tokio::time::sleep(AFTER_EXIT).await;
            Ok(())
        };
        tokio::select! {
            biased;
            ended = streams => ended?,
            ended = exit => io::Result::and(ended, Ok(()))?,
        }
        let succeeded = self.0.wait().await?.success();
        Ok(Output { succeeded, stdout: output.into(), stderr: complaints.into() })
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        // There is an id only until the child is reaped, so it cannot be another's yet.
        if let Some(leader) = self.0.id().and_then(|id| i32::try_from(id).ok()) {
            let _ = killpg(Pid::from_raw(leader), Signal::SIGKILL);
        }
    }
}

async fn read_capped(pipe: Option<impl AsyncRead + Unpin>, output: &mut Vec<u8>) -> io::Result<()> {
    if let Some(pipe) = pipe
        && pipe.take(MAX_OUTPUT + 1).read_to_end(output).await? as u64 > MAX_OUTPUT
    {
        return Err(io::Error::other("it wrote more than 64 KiB"));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn script(text: &str, argument: &str, deadline: u64) -> Result<Output, CalloutError> {
        let arguments = [b"-c", text.as_bytes(), argument.as_bytes()];
        run(Path::new("/bin/sh"), &arguments, b"input", Duration::from_secs(deadline)).await
    }

    #[tokio::test]
    async fn arguments_and_input_arrive_as_they_are() {
        let outcome = script("cat; printf %s \"$0\" >&2; exit 3", "a b; $(id)", 60).await.unwrap();
        assert_eq!(
            (outcome.succeeded, outcome.stdout, outcome.stderr),
            (false, "input".into(), "a b; $(id)".into())
        );
    }

    #[tokio::test]
    async fn a_child_that_is_left_behind_does_not_hold_the_answer_back() {
        let outcome = script("sleep 600 & echo $!", "", 60).await.unwrap();
        let child = str::from_utf8(outcome.stdout.as_bytes()).unwrap().trim().parse().unwrap();
        nix::sys::signal::kill(Pid::from_raw(child), Signal::SIGKILL).unwrap();
        assert!(outcome.succeeded);
    }

    #[tokio::test]
    async fn endless_output_and_endless_waits_are_errors() {
        assert!(script("yes", "", 60).await.unwrap_err().to_string().contains("more than 64 KiB"));
        assert!(script("sleep 600", "", 1).await.unwrap_err().to_string().contains("within 1 s"));
    }
}
