//! Each command, from end to end.

use std::os::unix::fs::{PermissionsExt, symlink};

use super::*;
use crate::same_names::assert_myproxy_test_passes;
use crate::support::operator::OPERATORS_PROGRAMS;
use crate::support::peers::require;
use crate::support::ports::reserve_port;
use crate::support::process::run;

#[test]
fn myproxys_own_suite_passes_with_our_clients_and_its_server() {
    require!(Reference);
    assert_myproxy_test_passes(USERS_PROGRAMS);
}

#[test]
fn myproxys_own_suite_passes_with_our_clients_and_our_server() {
    require!(Reference);
    assert_myproxy_test_passes(&[USERS_PROGRAMS, OPERATORS_PROGRAMS].concat());
}

#[test]
fn a_week_with_one_credential_needs_no_other_software() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let user = site.user("owner");
    let owner = Account::of(&server, &user);
    fs::remove_file(owner.path("proxy.pem")).unwrap();
    owner.write("userkey.pem", &user.key_pem("key phrase"));

    owner
        .shell("procura init -l u -S -t 3 -L -K note", &format!("key phrase\n{PASSPHRASE}\n"))
        .succeeds();
    owner.credential("proxy.pem").assert_lasts(3 * HOUR);
    let listed: serde_json::Value =
        serde_json::from_str(&owner.shell("procura info -l u --json", "").succeeds()).unwrap();
    assert_eq!(
        (&listed[0]["owner"], &listed[0]["description"]),
        (&dn("owner").into(), &"note".into())
    );
    assert!((listed[0]["seconds_left"].as_i64().unwrap() - 7 * DAY).abs() < HOUR);

    let portal = Account::anonymous(&server);
    portal.shell(LOGON, "a wrong guess").fails_with("invalid credential passphrase");
    assert!(!portal.path("out.pem").exists());
    portal.shell(&format!("{LOGON} -t 1:30"), PASSPHRASE).succeeds();
    portal.credential("out.pem").assert_proxy_of(&user, &site.ca);
    portal.credential("out.pem").assert_lasts(HOUR + HOUR / 2);
}

#[test]
fn a_proxy_replaces_a_planted_symlink_and_is_private() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let account = visitor(&server);
    account.write("victim", "untouched");
    symlink(account.path("victim"), account.path("out.pem")).unwrap();

    account.shell(LOGON, PASSPHRASE).succeeds();
    assert_eq!(mode(&account.path("out.pem")), 0o100_600);
    assert_eq!(fs::read(account.path("victim")).unwrap(), b"untouched");
}

#[test]
fn a_proxy_that_another_account_left_in_a_shared_directory_is_not_used() {
    require!(Root);
    let site = Site::new();
    let server = site.serve(OPEN);
    server.caller("planter").put(Request::put("u")).unwrap();
    let account = Account::anonymous(&server);
    account.write("proxy.pem", &site.user("planter").pem(""));
    fs::set_permissions(account.path(""), fs::Permissions::from_mode(0o1777)).unwrap();
    account.shell("procura info -l u", "").succeeds();

    std::os::unix::fs::chown(account.path("proxy.pem"), Some(65534), None).unwrap();
    account.shell("procura info -l u", "").fails_with("belongs to another account");
}

#[test]
fn a_link_that_another_account_planted_is_named_and_not_followed() {
    require!(Root);
    let site = Site::new();
    let server = site.serve(OPEN);
    let account = visitor(&server);
    symlink(account.path("victim"), account.path("out.pem")).unwrap();
    fs::copy(server::PROCURA, account.path("procura")).unwrap();
    run(account.command("chmod").args(["-R", "a+rX"]).arg(&site.trust.path), "").succeeds();
    fs::set_permissions(site.path(""), fs::Permissions::from_mode(0o711)).unwrap();
    fs::set_permissions(account.path(""), fs::Permissions::from_mode(0o1777)).unwrap();

    account
        .shell(&format!("setpriv --reuid 65534 --regid 65534 --clear-groups ./{LOGON}"), PASSPHRASE)
        .fails_with("out.pem: it belongs to another account");
    assert!(!account.path("victim").exists());
}

#[test]
fn servers_are_tried_in_order() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let account = visitor(&server);
    let (closed, dead) = reserve_port();

    account.shell(&format!("{LOGON} -s {dead},{}", server.address), PASSPHRASE).succeeds();
    account
        .shell(&format!("{LOGON} -s {dead}"), PASSPHRASE)
        .fails_with(&format!("cannot connect to {dead}"));

    // Listening, it takes connections and says nothing.
    closed.listen(8).unwrap();
    let logon = |servers: String, seconds| {
        let mut command = account.command("procura");
        command.args(LOGON.split(' ').skip(1)).args(["-s", &servers]);
        run(command.env("MYPROXY_SOCKET_TIMEOUT", seconds), PASSPHRASE)
    };
    logon(format!("{dead},{}", server.address), "1").succeeds();
    let (_unheard, refusing) = reserve_port();
    logon(format!("{dead},{refusing}"), "1").fails_with("did not answer within 1s");
    logon(server.address.to_string(), "soon").fails_with("MYPROXY_SOCKET_TIMEOUT must be");
}

#[test]
fn flags_are_read_as_the_stock_programs_read_them() {
    require!(C);
    let site = Site::new();
    let server = site.serve(OPEN);
    let owner = Account::of(&server, &site.user("owner"));
    for prefix in ["procura ", "myproxy-"] {
        owner.shell(&format!("{prefix}init -l u -Z one -Z other"), "").exits_with(1);
        owner.shell(&format!("{prefix}info -l u"), "").fails_with("no credentials found");

        owner.shell(&format!("{prefix}init -l u -K --note-- -x -Z (one|other)"), "").succeeds();
        let listed = owner.shell(&format!("{prefix}info -l u"), "").succeeds();
        assert!(listed.contains("--note--\n") && listed.contains(": (one|other)\n"), "{listed}");
        owner.shell(&format!("{prefix}destroy -l u"), "").succeeds();
    }
}

#[test]
fn with_no_terminal_a_passphrase_comes_from_standard_input() {
    require!(C);
    let site = Site::new();
    let server = site.serve(OPEN);
    let account = visitor(&server);
    for logon in ["procura logon", "myproxy-logon"] {
        let line = format!("setsid --wait {logon} -l u -o out.pem");
        account.shell(&line, &format!("{PASSPHRASE}\n")).succeeds();
        account.shell(&line, "").exits_with(1);
    }
}

#[test]
fn a_typed_passphrase_is_never_shown() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let account = visitor(&server);
    for flag in ["", "-S"] {
        // `script` lends a terminal. The typist waits up to 20 s for its echo to go off.
        let session = format!(
            "rm -f tty
            (for _ in $(seq 200); do
                [ -s tty ] && stty -F $(cat tty) | grep -qw -- -echo && break
                sleep 0.1
            done; echo '{PASSPHRASE}') |
            script -qe -E always -c 'tty >tty; procura logon -l u -o out.pem {flag}' /dev/null"
        );
        let screen = run(account.command("sh").args(["-c", &session]), "").succeeds();
        assert!(screen.contains("pass phrase:") && !screen.contains(PASSPHRASE), "{screen}");
    }
}

#[test]
fn a_request_of_ones_own_gets_certificates_alone() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let (account, key) = (visitor(&server), keys::spare());
    let request = wire::certificate_request(&key, openssl::hash::MessageDigest::sha256());
    fs::write(
        account.path("request.pem"),
        openssl::x509::X509Req::from_der(&request).unwrap().to_pem().unwrap(),
    )
    .unwrap();

    let output = account.shell("procura logon -l u -S -Q request.pem -o -", PASSPHRASE).succeeds();
    assert!(
        output.starts_with("-----BEGIN CERTIFICATE") && !output.contains("PRIVATE KEY"),
        "{output}"
    );
    assert!(
        openssl::x509::X509::from_pem(output.as_bytes())
            .unwrap()
            .public_key()
            .unwrap()
            .public_eq(&key)
    );
}

#[test]
fn a_renewer_needs_the_old_proxy() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let user = site.user("owner");
    Account::of(&server, &user).shell("procura init -d -R robot", "").succeeds();
    let robot = Account::of(&server, &site.user("robot"));
    robot.write("old.pem", &user.proxy(Proxy::Full).pem(""));

    robot
        .shell(&format!("procura logon -n -l {} -o out.pem", dn("owner")), "")
        .fails_with("to renew it");
    robot.shell("procura logon -a old.pem -d -o out.pem", "").succeeds();
    robot.credential("out.pem").assert_proxy_of(&user, &site.ca);
}

#[test]
fn the_key_size_is_the_environments_but_never_weak() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let account = visitor(&server);
    let logon = |bits| {
        run(
            account.command("procura").args(LOGON.split(' ').skip(1)).env("MYPROXY_KEYBITS", bits),
            PASSPHRASE,
        )
    };
    logon("1024").fails_with("MYPROXY_KEYBITS must be");
    logon("3072").succeeds();
    assert_eq!(account.credential("out.pem").key.bits(), 3072);
}
