//! Running the server: its config, signals and log, the demo, and the example configs.

use std::fs;
use std::net::TcpStream;
use std::path::Path;
use std::process::Command;

use nix::sys::signal::Signal;

use crate::support::peers::require;
use crate::support::process::{Background, DEADLINE, poll, run};
use crate::support::server::PROCURA;
use crate::support::*;

const ONLY_FIRST: &str = "accepted_credentials \"*/CN=first\"\n";
const ONLY_SECOND: &str = "accepted_credentials \"*/CN=second\"\n";
const BAD_ON_LINE_2: &str = "accepted_credentials \"*\"\nauthorized_retrievers \"(unclosed\"\n";

/// Stops at the first OK, so nothing is stored.
fn may_upload(server: &Server, role: &str) -> bool {
    server.caller(role).begin(&Request::store("u")).is_ok()
}

#[test]
fn a_changed_config_is_reloaded() {
    let site = Site::new();
    let server = site.serve(ONLY_FIRST);
    site.configure(ONLY_SECOND);
    if server::is_reference() {
        server.signal(Signal::SIGHUP);
    }
    eventually("the new list applies", || may_upload(&server, "second"));
    assert!(!may_upload(&server, "first"));
}

#[test]
fn sighup_reloads_the_config() {
    let site = Site::new();
    let server = site.serve(ONLY_FIRST);
    assert!(may_upload(&server, "first"));
    site.configure(ONLY_SECOND);
    server.signal(Signal::SIGHUP);
    eventually("the new list applies", || may_upload(&server, "second"));
    server.stop();
}

#[test]
fn a_bad_config_on_reload_is_logged_by_line_and_the_old_one_stays() {
    only_procura!("exits");
    let site = Site::new();
    let server = site.serve(ONLY_FIRST);
    site.configure(BAD_ON_LINE_2);
    server.signal(Signal::SIGHUP);
    server.await_log("server.config:2");
    assert!(may_upload(&server, "first"));
    assert!(!may_upload(&server, "second"));

    site.configure(ONLY_SECOND);
    eventually("the mended config applies", || may_upload(&server, "second"));
}

#[test]
fn a_bad_config_stops_the_start_and_names_the_line() {
    only_procura!("starts in spite of a bad pattern");
    let log = Site::new().fail_to_serve(BAD_ON_LINE_2);
    assert!(log.contains("server.config:2"), "{log}");
}

#[test]
fn a_byte_order_mark_does_not_hide_the_first_directive() {
    only_procura!("loses the directive");
    let site = Site::new();
    let server = site.serve(&format!("\u{feff}{ONLY_FIRST}"));
    assert!(may_upload(&server, "first"));
}

#[test]
fn a_host_key_that_does_not_match_its_certificate_stops_the_start() {
    only_procura!("says so only to syslog");
    let site = Site::new();
    site.write("hostkey.pem", keys::spare().private_key_to_pem_pkcs8().unwrap());
    let log = site.fail_to_serve(OPEN);
    assert!(log.contains("hostkey.pem"), "{log}");
}

#[test]
fn sigterm_stops_listening_but_finishes_a_running_request() {
    only_procura!("is a daemon, whose exit cannot be watched");
    let site = Site::new();
    let server = site.serve(OPEN);
    let user = site.user("owner");
    let pending = server.client(&user).begin_put(&Request::put("u")).unwrap();

    server.signal(Signal::SIGTERM);
    eventually("the port closes", || TcpStream::connect(server.address).is_err());
    pending.finish(Draft::proxy(&user, Proxy::Full), &user).unwrap();
    assert!(server.exit_status().unwrap().success());
    site.serve(OPEN).anonymous().get(Request::get("u")).unwrap();
}

#[test]
fn the_log_says_who_did_what_and_holds_no_secret() {
    only_procura!("logs to syslog");
    let site = Site::new();
    let server = site.serve(OPEN);
    let user = site.user("owner");
    let owner = server.client(&user);
    let put = Request::put("logged-user").passphrase("hush-first");
    owner.put(put.clone()).unwrap();
    let get = Request::get("logged-user");
    owner.get(get.clone().passphrase("hush-first")).unwrap();
    owner.get(get.passphrase("hush-wrong")).refused();
    let change = Request::change_passphrase("logged-user", "hush-second");
    owner.ask(change.passphrase("hush-first")).unwrap();
    owner.store(Request::store("plain"), &user.pem("")).unwrap();
    owner.ask(put.clone().with("LIFETIME", "bad")).refused();
    let duplicate = put.text() + "PASSPHRASE=hush-again\n\0";
    owner.connect().unwrap().exchange(duplicate).refused();
    server.stop();

    let log = fs::read_to_string(site.path("server.log")).unwrap();
    assert!(log.contains("logged-user") && log.contains(&dn("owner")), "{log}");
    let seal_key = fs::read_to_string(site.path("store/seal.key")).unwrap();
    let key = user.key_pem("");
    for secret in ["hush", seal_key.trim(), key.lines().nth(10).unwrap()] {
        assert!(!log.contains(secret), "{secret} is in the log:\n{log}");
    }
}

#[test]
fn the_demo_runs_with_nothing_else_installed() {
    only_procura!("has no demo");
    let home = tempfile::tempdir().unwrap();
    let mut demo = Command::new(PROCURA);
    demo.args(["demo", "--once"]).current_dir(&home).env_clear();
    demo.env("HOME", home.path()).env("TMPDIR", home.path());
    let output = run(&mut demo, "").succeeds();
    assert!(output.contains("proxy"), "{output}");
}

#[test]
fn the_commands_that_the_demo_prints_work() {
    only_procura!("has no demo");
    require!(Curl);
    let home = tempfile::tempdir().unwrap();
    let demo = Background::start(Command::new(PROCURA).arg("demo").env("TMPDIR", home.path()));
    let printed = poll(DEADLINE, || Some(demo.output()).filter(|text| text.contains("Ctrl-C")));
    let printed = printed.unwrap();
    let script = printed.split("\n\n").find(|part| part.starts_with("  cd ")).unwrap();

    let output =
        run(Command::new("sh").args(["-ec", script]).env("HOME", home.path()), "").succeeds();
    assert!(output.contains("name: second") && output.contains(r#""name":"second""#), "{output}");
    assert!(demo.stop(Signal::SIGINT).success());
    assert_eq!(fs::read_dir(home.path()).unwrap().count(), 0);
}

#[test]
fn every_example_config_starts_a_server() {
    only_procura!("does not know Procura's directives");
    let examples = site::files_under(&Path::new(env!("CARGO_MANIFEST_DIR")).join("config"));
    let is_config = |path: &Path| path.extension().is_some_and(|ending| ending == "config");
    let configs: Vec<_> = examples.iter().filter(|(path, _)| is_config(path)).collect();
    assert!(!configs.is_empty());
    for (path, contents) in configs {
        let site = Site::new();
        site.write("cacert.pem", site.ca.cert_pem());
        site.write("cakey.pem", site.ca.key_pem(""));
        site.write("grid-mapfile", "");
        // The examples name system directories, which a test must not touch.
        let root = site.path("").display().to_string();
        let config = String::from_utf8_lossy(contents)
            .replace("/etc/grid-security/", &root)
            .replace("/etc/procura/", &root)
            .replace("/var/lib/procura/", &root);
        site.configure(&format!("{config}\npam_config_dir {root}"));
        let server = Server::start(&site, "127.0.0.1");
        let server = server.unwrap_or_else(|log| panic!("{path:?} does not start:\n{log}"));
        server.anonymous().get(Request::get("nobody")).refused();
    }
}
