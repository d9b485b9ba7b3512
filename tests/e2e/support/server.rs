//! The server as a process: Procura, or Debian's `myproxy-server` when
//! `PROCURA_TEST_SERVER=reference`.

use std::fs::{self, DirBuilder, File};
use std::net::SocketAddr;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::process::{DEADLINE, poll, spawn_into, wait};
use super::{Client, Credential, Site, eventually};

pub const PROCURA: &str = env!("CARGO_BIN_EXE_procura");
const REFERENCE: &str = "/usr/sbin/myproxy-server";

pub fn is_reference() -> bool {
    std::env::var_os("PROCURA_TEST_SERVER").is_some_and(|choice| choice == "reference")
}

enum Process {
    Foreground(Child),
    /// The reference serves more than one connection only as a daemon.
    Daemon(Pid),
}

impl Drop for Process {
    fn drop(&mut self) {
        // An error here means that it has already gone.
        match self {
            Self::Foreground(child) => drop(child.kill().and_then(|()| child.wait())),
            Self::Daemon(pid) => kill(*pid, Signal::SIGKILL).unwrap_or(()),
        }
    }
}

/// Dropping it kills the process without warning, as a crash would.
pub struct Server<'a> {
    pub site: &'a Site,
    pub address: SocketAddr,
    process: Process,
}

impl<'a> Server<'a> {
    /// Starts on a free port of `host`. If the server exits instead, the error is its log.
    pub fn start(site: &'a Site, host: &str) -> Result<Self, String> {
        let (process, address) = if is_reference() {
            start_reference(site, host)?
        } else {
            start_procura(PROCURA.as_ref(), site, host)?
        };
        Ok(Self { site, address, process })
    }

    /// Debian's server, whichever one the suite is testing.
    pub fn reference(site: &'a Site, config: &str) -> Self {
        site.configure(config);
        let (process, address) = start_reference(site, "127.0.0.1").unwrap();
        Self { site, address, process }
    }

    /// Another build of Procura.
    #[allow(dead_code, reason = "for the benchmark")]
    pub fn built_at(program: &Path, site: &'a Site, config: &str) -> Self {
        site.configure(config);
        let (process, address) = start_procura(program, site, "127.0.0.1").unwrap();
        Self { site, address, process }
    }

    pub fn anonymous(&self) -> Client {
        Client::new(self.address, None)
    }

    pub fn client(&self, credential: &Credential) -> Client {
        Client::new(self.address, Some(credential.clone()))
    }

    /// A client with a newly issued certificate for `role`.
    pub fn caller(&self, role: &str) -> Client {
        self.client(&self.site.user(role))
    }

    pub fn log(&self) -> String {
        read_log(self.site)
    }

    #[track_caller]
    pub fn await_log(&self, text: &str) {
        eventually(&format!("the log says {text:?}"), || self.log().contains(text));
    }

    pub fn signal(&self, signal: Signal) {
        kill(self.pid(), signal).unwrap();
    }

    pub fn pid(&self) -> Pid {
        match &self.process {
            Process::Foreground(child) => Pid::from_raw(child.id().try_into().unwrap()),
            Process::Daemon(pid) => *pid,
        }
    }

    /// Waits for an exit that a signal has asked for. A daemon's status cannot be known.
    pub fn exit_status(mut self) -> Option<ExitStatus> {
        match &mut self.process {
            Process::Foreground(child) => Some(wait(child)),
            Process::Daemon(_) => None,
        }
    }

    /// Stops it as an operator would, and expects a clean exit.
    #[track_caller]
    pub fn stop(self) {
        self.signal(Signal::SIGTERM);
        assert!(self.exit_status().is_none_or(|status| status.success()));
    }

    /// Stops it and starts another on the same store and config, but a new port.
    pub fn restart(self) -> Self {
        let (site, host) = (self.site, self.address.ip().to_string());
        self.stop();
        Self::start(site, &host).unwrap()
    }
}

impl Drop for Server<'_> {
    fn drop(&mut self) {
        let log = self.log();
        if std::thread::panicking() {
            eprintln!("--- server log ---\n{log}");
        } else {
            // A panic in one task may leave the process serving, and no test any the wiser.
            assert!(!log.contains("panicked at"), "the server panicked:\n{log}");
        }
    }
}

fn start_procura(program: &Path, site: &Site, host: &str) -> Result<(Process, SocketAddr), String> {
    let child = spawn(Command::new(program).arg("serve"), site, host);
    let mut process = Process::Foreground(child);
    let outcome = poll(DEADLINE, || {
        if let Process::Foreground(child) = &mut process
            && let Some(status) = child.try_wait().unwrap()
        {
            let log = read_log(site);
            assert!(!status.success() && !log.contains("panicked at"), "{log}");
            return Some(Err(log));
        }
        listening_address(&read_log(site)).map(Ok)
    });
    let address = outcome.unwrap_or_else(|| panic!("never listened:\n{}", read_log(site)))?;
    Ok((process, address))
}

fn listening_address(log: &str) -> Option<SocketAddr> {
    let (_, rest) = log.split_once("listening on ")?;
    // Without the whitespace after it, the port may be only half written.
    let (address, _) = rest.split_once(char::is_whitespace)?;
    address.parse().ok()
}

fn start_reference(site: &Site, host: &str) -> Result<(Process, SocketAddr), String> {
    let mut store = DirBuilder::new();
    store.recursive(true).mode(0o700);
    store.create(site.path("store")).unwrap();
    let (pid_file, port_file) = (site.write("pid", ""), site.write("port", ""));
    let mut command = Command::new(REFERENCE);
    command.arg("-P").arg(&pid_file).arg("-z").arg(&port_file);
    if !wait(&mut spawn(&mut command, site, host)).success() {
        return Err(read_log(site));
    }
    let number_in = |file| {
        let read = || fs::read_to_string(file).ok()?.trim().parse::<i32>().ok();
        poll(DEADLINE, read).unwrap()
    };
    let process = Process::Daemon(Pid::from_raw(number_in(&pid_file)));
    let port = number_in(&port_file).try_into().unwrap();
    Ok((process, SocketAddr::new(host.parse().unwrap(), port)))
}

fn spawn(command: &mut Command, site: &Site, host: &str) -> Child {
    command
        .args(["-l", host, "-p", "0", "-c"])
        .arg(site.path("server.config"))
        .arg("-s")
        .arg(site.path("store"))
        .env("X509_CERT_DIR", &site.trust.path)
        .envs(site.peers_settings())
        .env("X509_USER_CERT", site.path("hostcert.pem"))
        .env("X509_USER_KEY", site.path("hostkey.pem"))
        .env_remove("X509_USER_PROXY")
        .stdin(Stdio::null());
    spawn_into(command, &File::create(site.path("server.log")).unwrap())
}

fn read_log(site: &Site) -> String {
    String::from_utf8_lossy(&fs::read(site.path("server.log")).unwrap()).into_owned()
}
