//! The binary under the names of MyProxy's server and admin tools.

use std::fs::{self, Permissions};
use std::net::{Ipv4Addr, TcpStream};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, geteuid, getsid};

use crate::support::operator::OPERATORS_PROGRAMS;
use crate::support::peers::require;
use crate::support::process::{Background, DEADLINE, run, run_for};
use crate::support::site::files_under;
use crate::support::*;

const NOBODY: u32 = 65534;
const DAEMON: &str = "myproxy-server -c server.config -s store -l 127.0.0.1 -p 0 -P pid -z port";

fn number_in<T: std::str::FromStr>(file: &Path) -> Option<T> {
    fs::read_to_string(file).ok()?.trim().parse().ok()
}

fn client(site: &Site) -> Client {
    Client::new(
        (Ipv4Addr::LOCALHOST, number_in(&site.path("port")).unwrap()).into(),
        Some(site.user("owner")),
    )
}

/// Kills the daemons whose pid files are still below a directory when a test ends.
struct Daemons(PathBuf);

impl Drop for Daemons {
    fn drop(&mut self) {
        let is_pid_file =
            |path: &&PathBuf| path.ends_with("pid") || path.to_string_lossy().contains("serverpid");
        for pid in
            files_under(&self.0).keys().filter(is_pid_file).filter_map(|file| number_in(file))
        {
            kill(Pid::from_raw(pid), Signal::SIGKILL).unwrap_or(());
        }
    }
}

#[test]
fn the_daemon_is_serving_by_the_time_its_command_returns() {
    only_procura!("is not under test here");
    let site = Site::new();
    let _daemons = Daemons(site.path(""));
    site.configure(OPEN);
    assert_eq!(site.shell(DAEMON, "").succeeds(), "");

    client(&site).put(Request::put("u")).unwrap();
    let pid = Pid::from_raw(number_in(&site.path("pid")).unwrap());
    assert_eq!(getsid(Some(pid)).unwrap(), pid);
    site.shell(DAEMON, "").fails_with("already running");

    site.configure("");
    kill(pid, Signal::SIGHUP).unwrap();
    eventually("the config is reloaded", || client(&site).get(Request::get("u")).is_err());
    kill(pid, Signal::SIGTERM).unwrap();
    eventually("the pid file is removed", || !site.path("pid").exists());
    assert!(
        TcpStream::connect((Ipv4Addr::LOCALHOST, number_in(&site.path("port")).unwrap())).is_err()
    );
}

#[test]
fn a_daemon_that_cannot_start_says_why_and_fails() {
    only_procura!("is not under test here");
    let site = Site::new();
    site.configure("\nocsp_policy aya\n");
    site.shell(DAEMON, "").fails_with("server.config:2: ocsp_policy");
    assert!(!site.path("pid").exists());
}

#[test]
fn in_debug_mode_it_serves_one_connection_in_the_foreground() {
    only_procura!("is not under test here");
    let site = Site::new();
    site.configure(OPEN);
    let server =
        Background::start(site.command("myproxy-server").args(DAEMON.split(' ').skip(1)).arg("-d"));
    eventually("it writes its port", || site.path("port").exists());

    client(&site).put(Request::put("u")).unwrap();
    eventually("it exits", || !site.path("pid").exists());
    assert!(server.output().contains("PUT by"), "{}", server.output());
    assert_eq!(site.listed(""), ["u"]);
}

#[test]
fn help_succeeds_and_a_wrong_flag_is_status_1() {
    only_procura!("is not under test here");
    let site = Site::new();
    for program in OPERATORS_PROGRAMS {
        assert!(site.shell(&format!("{program} -u"), "").succeeds().contains("--storage"));
        assert!(site.shell(&format!("{program} -V"), "").succeeds().contains("MYPROXYv2"));
        assert_eq!(site.shell(&format!("{program} --no-such-flag"), "").code(), Some(1));
    }
}

#[test]
fn the_admin_tools_print_what_the_originals_print() {
    only_procura!("is the yardstick here");
    require!(Reference);
    let site = Site::new();
    let owner = site.user("owner");
    site.write("cert.pem", owner.cert_pem());
    site.write("key.pem", owner.key_pem(PASSPHRASE));
    site.configure(OPEN);
    for store in ["ours", "theirs"] {
        fs::DirBuilder::new().mode(0o700).create(site.path(store)).unwrap();
    }
    // Run by root, one of Debian's tools changes account and the others do not.
    let account = if geteuid().is_root() { NOBODY } else { geteuid().as_raw() };
    for name in ["", "theirs", "cert.pem", "key.pem", "server.config"] {
        chown(site.path(name), Some(account), None).unwrap();
    }
    let clock = regex::Regex::new(r"\d+:\d\d:\d\d").unwrap();
    for line in [
        "load-credential -c cert.pem -y key.pem -l u -k n -K text -r portal -x -Z robot -X -E owner",
        "load-credential -c cert.pem -y key.pem -d -A",
        "query -c server.config -l u",
        &format!("query -c server.config --user {}", dn("owner")),
        "query -c server.config -k n -L suspended",
        "query -c server.config -k n -t 1",
        "query -c server.config -k n -U",
        "change-pass -l u -k n -S",
        "query -c server.config -e 0",
        "query -c server.config -l u -r",
        "query -c server.config -l u",
    ] {
        let [ours, theirs] = [("", "ours"), ("/usr/sbin/", "theirs")].map(|(directory, store)| {
            let input = format!("{PASSPHRASE}\nnew phrase\n");
            let (tool, flags) = line.split_once(' ').unwrap();
            let mut command = site.command(&format!("{directory}myproxy-admin-{tool}"));
            if store == "theirs" {
                command.uid(account);
            }
            let output = run(command.args(flags.split(' ')).args(["-s", store]), &input).succeeds();
            let is_log = |line: &str| {
                line.starts_with("created the seal key") || line.starts_with("using storage")
            };
            let lines = output.lines().filter(|line| !is_log(line));
            clock.replace_all(&lines.collect::<Vec<_>>().join("\n"), "").into_owned()
        });
        assert_eq!(ours, theirs, "{line}");
    }
}

/// Runs MyProxy's own suite with Procura in place of the programs in `ours`.
pub fn assert_myproxy_test_passes(ours: &[&str]) {
    let site = Site::new();
    let _daemons = Daemons(site.path(""));
    let mut suite = Command::new("myproxy-test");
    suite
        .args(["-startserver", "-generatecerts"])
        .current_dir(site.path(""))
        .env_clear()
        .env("PATH", site.path_with_links(ours))
        .env("USER", "tester")
        .env("X509_USER_PROXY", site.path("proxy.pem"))
        .envs(["HOME", "TMPDIR"].map(|variable| (variable, site.path(""))));
    let output = run_for(10 * DEADLINE, &mut suite, "").succeeds();
    assert!(output.contains("56 tests passed, 0 tests failed"), "{output}");
}

#[test]
fn myproxys_own_suite_passes_against_our_server_and_admin_tools() {
    only_procura!("is not under test here");
    require!(Reference);
    assert_myproxy_test_passes(OPERATORS_PROGRAMS);
}

#[test]
fn root_leaves_a_service_accounts_store_in_that_accounts_hands() {
    only_procura!("is not under test here");
    require!(Root);
    let site = Site::new();
    let store = tempfile::tempdir().unwrap();
    fs::set_permissions(&store, Permissions::from_mode(0o700)).unwrap();
    chown(&store, Some(NOBODY), None).unwrap();

    let mut load = site.command("myproxy-admin-load-credential");
    run(load.args(["-c", "hostcert.pem", "-y", "hostkey.pem", "-s"]).arg(store.path()), "")
        .succeeds();
    let owner_of = |file| fs::metadata(file).unwrap().uid();
    let owners: Vec<_> = files_under(store.path()).into_keys().map(owner_of).collect();
    assert!(owners.len() > 1 && owners.iter().all(|&owner| owner == NOBODY), "{owners:?}");
}
