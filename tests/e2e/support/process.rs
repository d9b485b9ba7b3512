//! Waiting and running programs, always against a deadline.

use std::fs::File;
use std::io::{Read, Seek, Write};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

/// Long enough that only a hang reaches it, even on a loaded machine.
pub const DEADLINE: Duration = Duration::from_secs(60);

/// Polls until `probe` yields a value, or gives up after `limit`.
pub fn poll<T>(limit: Duration, mut probe: impl FnMut() -> Option<T>) -> Option<T> {
    let start = Instant::now();
    let mut pause = Duration::from_millis(2);
    loop {
        let value = probe();
        if value.is_some() || start.elapsed() > limit {
            return value;
        }
        std::thread::sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(100));
    }
}

/// Waits for something that the server should notice within a few seconds.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let held = poll(DEADLINE / 4, || holds().then_some(()));
    assert!(held.is_some(), "gave up waiting until {what}");
}

/// Waits for `child` to exit, and kills it if it will not.
#[track_caller]
pub fn wait(child: &mut Child) -> ExitStatus {
    wait_for(DEADLINE, child)
}

#[track_caller]
fn wait_for(limit: Duration, child: &mut Child) -> ExitStatus {
    if let Some(status) = poll(limit, || child.try_wait().unwrap()) {
        return status;
    }
    child.kill().unwrap();
    child.wait().unwrap();
    panic!("process {} did not exit", child.id());
}

pub struct Finished {
    command: String,
    status: ExitStatus,
    /// Standard output and standard error together.
    output: String,
}

impl Finished {
    pub fn output(&self) -> &str {
        &self.output
    }

    pub fn code(&self) -> Option<i32> {
        self.status.code()
    }

    #[track_caller]
    pub fn exits_with(self, code: i32) -> String {
        assert_eq!(self.code(), Some(code), "{}\n{}", self.command, self.output);
        self.output
    }

    #[track_caller]
    pub fn succeeds(self) -> String {
        assert!(self.status.success(), "{}\n{}", self.command, self.output);
        self.output
    }

    #[track_caller]
    pub fn fails_with(self, text: &str) {
        let as_expected = !self.status.success() && self.output.contains(text);
        assert!(
            as_expected,
            "{} should fail with {text:?}, but ended with {}:\n{}",
            self.command, self.status, self.output
        );
    }
}

/// Runs `command` to its end. Files stand in for pipes, which could fill up and block.
#[track_caller]
pub fn run(command: &mut Command, input: &str) -> Finished {
    run_for(DEADLINE, command, input)
}

#[track_caller]
pub fn run_for(limit: Duration, command: &mut Command, input: &str) -> Finished {
    let mut stdin = tempfile::tempfile().unwrap();
    stdin.write_all(input.as_bytes()).unwrap();
    stdin.rewind().unwrap();
    let mut capture = tempfile::tempfile().unwrap();
    let status = wait_for(limit, &mut spawn_into(command.stdin(stdin), &capture));
    let mut output = Vec::new();
    capture.rewind().unwrap();
    capture.read_to_end(&mut output).unwrap();
    let arguments: Vec<_> = command.get_args().collect();
    Finished {
        command: format!("{:?} {arguments:?}", command.get_program()),
        status,
        output: String::from_utf8_lossy(&output).into_owned(),
    }
}

/// Starts `command` with both of its outputs going to `file`.
pub fn spawn_into(command: &mut Command, file: &File) -> Child {
    command.stdout(file.try_clone().unwrap());
    command.stderr(file.try_clone().unwrap());
    command.spawn().unwrap()
}

/// A program that runs beside the test, and is killed if the test leaves it running.
pub struct Background {
    child: Child,
    capture: tempfile::NamedTempFile,
}

impl Background {
    pub fn start(command: &mut Command) -> Self {
        let capture = tempfile::NamedTempFile::new().unwrap();
        Self { child: spawn_into(command.stdin(Stdio::null()), capture.as_file()), capture }
    }

    /// Standard output and standard error so far.
    pub fn output(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.capture.path()).unwrap()).into_owned()
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn wait(&mut self) -> ExitStatus {
        wait(&mut self.child)
    }

    pub fn stop(mut self, signal: Signal) -> ExitStatus {
        kill(Pid::from_raw(self.child.id().try_into().unwrap()), signal).unwrap();
        wait(&mut self.child)
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        drop(self.child.kill().and_then(|()| self.child.wait()));
    }
}

/// Some peers listen on every address, so this thread and all that it starts get a network of their
/// own, with only loopback. Call it first.
pub fn private_network() {
    unshare(CloneFlags::CLONE_NEWNET | CloneFlags::CLONE_NEWUTS).unwrap();
    // The stock client asks Kerberos for a loopback server under the machine's name.
    nix::unistd::sethostname("localhost").unwrap();
    run(Command::new("/bin/ip").args(["link", "set", "lo", "up"]), "").succeeds();
}
