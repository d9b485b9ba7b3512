//! A PostgreSQL of the test's own, on a free loopback port.
//!
//! The store's unit tests use this file too, so it needs nothing else from here.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, User, geteuid};
use tempfile::TempDir;

pub const PASSWORD: &str = "telltale-password";

pub struct Postgres {
    programs: PathBuf,
    directory: TempDir,
    pub port: u16,
    server: Option<Child>,
}

impl Postgres {
    /// `None`, with a notice, if it is not installed and peers are not required.
    pub fn start() -> Option<Self> {
        let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
        let programs = versions
            .map(|version| version.path().join("bin"))
            .filter(|bin| bin.join("initdb").exists());
        let Some(programs) = programs.max() else {
            assert!(
                std::env::var_os("PROCURA_REQUIRE_PEERS").is_none_or(|on| on != "1"),
                "missing peer: PostgreSQL"
            );
            std::io::stderr()
                .write_all(b"skipped a test: missing peer PostgreSQL (see scripts/test)\n")
                .unwrap();
            return None;
        };
        let directory = TempDir::with_prefix("procura-postgres-").unwrap();
        let postgres = Self { programs, directory, port: 0, server: None };
        give_away(postgres.directory.path());
        postgres.write("password", PASSWORD);
        let arguments =
            "-D data -U procura -A scram-sha-256 --pwfile password --no-sync --no-locale";
        let made = postgres.command("initdb").args(arguments.split(' ')).output().unwrap();
        assert!(made.status.success(), "{}", String::from_utf8_lossy(&made.stderr));
        Some(postgres.on_a_free_port())
    }

    /// A copy that follows this one, which then waits for it at each commit.
    #[allow(dead_code, reason = "for the end-to-end tests")]
    pub fn synchronous_standby(&self) -> Self {
        let directory = TempDir::with_prefix("procura-postgres-").unwrap();
        let standby = Self { programs: self.programs.clone(), directory, port: 0, server: None };
        give_away(standby.directory.path());
        let mut copy = standby.command("pg_basebackup");
        let made = copy.args(["-D", "data", "-R", "-N", "-c", "fast", "-d", &self.url()]).output();
        assert!(made.unwrap().status.success());
        let standby = standby.on_a_free_port();
        self.set("synchronous_standby_names", "*");
        standby
    }

    /// As an administrator does, with a reload.
    #[allow(dead_code, reason = "for the end-to-end tests")]
    pub fn set(&self, name: &str, value: &str) {
        self.sql(&format!("ALTER SYSTEM SET {name} = '{value}'"));
        self.sql("SELECT pg_reload_conf()");
        assert!((0..600).any(|_| self.sql(&format!("SHOW {name}")) == value));
    }

    /// Another test may take the port between finding it and binding it.
    fn on_a_free_port(mut self) -> Self {
        let started = (0..5).any(|_| {
            self.port =
                std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
            self.try_to_start()
        });
        assert!(started, "{}", self.log());
        self
    }

    pub fn url(&self) -> String {
        format!("postgres://procura:{PASSWORD}@127.0.0.1:{}/postgres", self.port)
    }

    /// The rows, one to a line.
    pub fn sql(&self, sql: &str) -> String {
        let mut psql = self.command("psql");
        psql.args(["-XAtq", "-h", "127.0.0.1", "-U", "procura", "-d", "postgres", "-c", sql]);
        let output =
            psql.env("PGPASSWORD", PASSWORD).env("PGPORT", self.port.to_string()).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap().trim_end().into()
    }

    /// A file that only the database's account can read.
    pub fn write(&self, name: &str, contents: &str) {
        let path = self.directory.path().join(name);
        fs::write(&path, contents).unwrap();
        fs::set_permissions(&path, fs::Permissions::from_mode(0o600)).unwrap();
        give_away(&path);
    }

    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.server.as_ref().unwrap().id().try_into().unwrap())
    }

    /// Ends it with no checkpoint, so that the next start must recover.
    pub fn crash(&mut self) {
        if self.server.is_some() {
            self.signal_all(Signal::SIGCONT);
            let _ = kill(self.pid(), Signal::SIGQUIT);
            self.server.take().unwrap().wait().unwrap();
        }
    }

    pub fn recover(&mut self) {
        assert!(self.try_to_start(), "{}", self.log());
    }

    pub fn signal_all(&self, signal: Signal) {
        let parent = self.pid();
        let _ = kill(parent, signal);
        let is_child = |pid: &i32| {
            let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
            status.contains(&format!("\nPPid:\t{parent}\n"))
        };
        let all = fs::read_dir("/proc")
            .unwrap()
            .flatten()
            .filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        for child in all.filter(is_child) {
            let _ = kill(Pid::from_raw(child), signal);
        }
    }

    fn try_to_start(&mut self) -> bool {
        let mut command = self.command("postgres");
        command.args(["-D", "data", "-h", "127.0.0.1", "-k", "", "-p", &self.port.to_string()]);
        let log = File::create(self.directory.path().join("log")).unwrap();
        self.server = Some(command.stdout(Stdio::null()).stderr(log).spawn().unwrap());
        let start = Instant::now();
        while !self.log().contains("ready to accept") {
            if self.server.as_mut().unwrap().try_wait().unwrap().is_some() {
                self.server = None;
                return false;
            }
            assert!(start.elapsed() < Duration::from_secs(120), "{}", self.log());
            std::thread::sleep(Duration::from_millis(20));
        }
        true
    }

    fn log(&self) -> String {
        fs::read_to_string(self.directory.path().join("log")).unwrap_or_default()
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new(self.programs.join(program));
        command.env_clear().current_dir(self.directory.path()).stdin(Stdio::null());
        if let Some(account) = account() {
            command.uid(account.uid.as_raw()).gid(account.gid.as_raw());
        }
        command
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.crash();
    }
}

/// PostgreSQL will not run as root.
fn account() -> Option<User> {
    geteuid().is_root().then(|| User::from_name("nobody").unwrap().unwrap())
}

fn give_away(path: &Path) {
    if let Some(account) = account() {
        chown(path, Some(account.uid.as_raw()), None).unwrap();
    }
}
