//! Debian's unchanged C clients, with command lines that real sites use.

use std::fs;

use crate::support::peers::{Account, require};
use crate::support::*;

#[test]
fn init_logon_info_change_pass_phrase_and_destroy() {
    require!(C);
    let site = Site::new();
    let server = site.serve(OPEN);
    let user = site.user("owner");
    let (owner, visitor) = (Account::of(&server, &user), Account::anonymous(&server));
    let logon = |passphrase| visitor.shell("myproxy-logon -S -l u -t 2 -o got.pem", passphrase);

    owner.shell("myproxy-init -S -l u", "first secret\n").succeeds();
    logon("first secret\n").succeeds();
    visitor.credential("got.pem").assert_proxy_of(&user, &site.ca);
    visitor.credential("got.pem").assert_lasts(2 * HOUR);

    let info = owner.shell("myproxy-info -l u", "").succeeds();
    assert!(info.contains(&format!("owner: {}\n", dn("owner"))), "{info}");
    assert!(info.contains("timeleft: 16"), "{info}");

    let both = "first secret\nsecond secret\n";
    owner.shell("myproxy-change-pass-phrase -S -l u", both).succeeds();
    logon("first secret\n").fails_with("invalid credential passphrase");
    logon("second secret\n").succeeds();

    owner.shell("myproxy-destroy -l u", "").succeeds();
    logon("second secret\n").fails_with(r#"No credentials exist for username "u"."#);
}

#[test]
fn info_lists_named_credentials() {
    require!(C);
    let site = Site::new();
    let server = site.serve(OPEN);
    let owner = Account::of(&server, &site.user("owner"));
    for options in ["-k one -K first", "-k two -K second", "-K unnamed"] {
        let init = format!("myproxy-init -S -l u {options}");
        owner.shell(&init, PASSPHRASE).succeeds();
    }
    let info = owner.shell("myproxy-info -l u", "").succeeds();
    let at = |text| info.find(text).unwrap_or_else(|| panic!("no {text}:\n{info}"));
    assert!(at("description: unnamed") < at("name: one").min(at("name: two")));
    assert!(
        at("name: one") < at("description: first") && at("name: two") < at("description: second")
    );
}

#[test]
fn store_and_retrieve_carry_a_certificate_and_key() {
    require!(C);
    let site = Site::new();
    let server = site.serve(OPEN);
    let user = site.user("owner");
    let owner = Account::of(&server, &user);
    owner.write("locked.pem", &user.key_pem(PASSPHRASE));

    let store = "myproxy-store -l u -c usercert.pem -y locked.pem -E owner";
    owner.shell(store, "").succeeds();
    let retrieve = "myproxy-retrieve -S -l u -c cert.pem -y key.pem";
    owner.shell(retrieve, PASSPHRASE).succeeds();
    let read = |name| fs::read_to_string(owner.path(name)).unwrap();
    assert_eq!(read("cert.pem"), read("usercert.pem"));
    // Run as root, the client takes the passphrase off the key, so the text may differ.
    let pem = read("cert.pem") + &read("key.pem");
    let retrieved = Credential::from_pem(pem.as_bytes(), PASSPHRASE);
    assert!(retrieved.key.public_eq(&user.key));

    owner.shell("myproxy-logon -S -l u -o got.pem", PASSPHRASE).succeeds();
    owner.credential("got.pem").assert_proxy_of(&user, &site.ca);
}

#[test]
fn retrieve_exports_what_init_delegated() {
    require!(C);
    let site = Site::new();
    let server = site.serve(&OPEN.replace("default_key_retrievers \"none\"", ""));
    let user = site.user("owner");
    let owner = Account::of(&server, &user);
    owner.shell("myproxy-init -S -l u", PASSPHRASE).succeeds();
    let retrieve = "myproxy-retrieve -S -l u -c cert.pem -y key.pem";
    owner.shell(retrieve, PASSPHRASE).succeeds();

    let pem = ["cert.pem", "key.pem"].map(|name| fs::read(owner.path(name)).unwrap());
    Credential::from_pem(&pem.concat(), PASSPHRASE).assert_proxy_of(&user, &site.ca);
}

#[test]
fn logon_and_get_trustroots_bootstrap_an_empty_machine() {
    require!(C);
    let site = Site::new();
    let server = site.serve(&(site.cert_dir_directive() + OPEN));
    server.caller("owner").put(Request::put("u")).unwrap();

    for line in ["myproxy-logon -b -T -S -l u -o got.pem", "myproxy-get-trustroots -b"] {
        let mut newcomer = Account::anonymous(&server);
        newcomer.cert_dir = newcomer.path("certificates");
        newcomer.shell(line, PASSPHRASE).succeeds();
        for (path, contents) in site::files_under(&site.trust.path) {
            let copy = newcomer.cert_dir.join(path.file_name().unwrap());
            assert_eq!(fs::read(copy).unwrap(), contents, "{line}");
        }
    }
}

#[test]
fn logon_can_check_a_passphrase_without_taking_a_proxy() {
    require!(C);
    let site = Site::new();
    let server = site.serve(OPEN);
    server.caller("owner").put(Request::put("u")).unwrap();
    let visitor = Account::anonymous(&server);
    let check = |passphrase| visitor.shell("myproxy-logon -N -S -l u", passphrase);
    check(PASSPHRASE).succeeds();
    check("mistaken").fails_with("invalid credential passphrase");
    assert!(!visitor.path("proxy.pem").exists());
}

#[test]
fn cms_crab_delegates_to_a_robot_that_needs_only_its_certificate() {
    require!(C);
    const HASH: &str = "5f0c1c0d6a1e4b7f9a3d2e8c7b6a59483726150f";
    let site = Site::new();
    let server = site.serve(OPEN);
    let user = site.user("owner");
    let owner = Account::of(&server, &user);
    let robots = format!("{}|{}", dn("robot"), dn("standby"));
    let init =
        format!("myproxy-init -d -n -x -R {robots} -x -Z {robots} -l {HASH} -t 168 -c 720:00");
    owner.shell(&init, "").succeeds();

    // CRAB reads the last two lines by position.
    let info = owner.shell(&format!("myproxy-info -l {HASH}"), "").succeeds();
    let last: Vec<_> = info.lines().rev().map(str::trim).collect();
    assert!(last[0].starts_with("timeleft: 7"), "{info}");
    assert_eq!(last[1], format!("trusted retrieval policy: {robots}"));

    let logon = format!("myproxy-logon -d -n -l {HASH} -t 168:00 -o got.pem");
    let robot = Account::of(&server, &site.user("robot"));
    robot.shell(&logon, "").succeeds();
    robot.credential("got.pem").assert_proxy_of(&user, &site.ca);
    robot.credential("got.pem").assert_lasts(168 * HOUR);
    let other = Account::of(&server, &site.user("other"));
    other.shell(&logon, "").fails_with("Failed to receive credentials");
}

#[test]
fn atlas_panda_stores_a_proxy_under_a_whole_dn() {
    require!(C);
    let site = Site::new();
    let server = site.serve(OPEN);
    let user = site.user("owner");
    let owner = Account::of(&server, &user);
    let long_lived = Draft::proxy(&user, Proxy::Full).valid(-HOUR, 200 * DAY);
    owner.write("long.pem", &long_lived.signed_by(&user).pem(""));
    let robot = dn("robot");
    let init =
        format!("myproxy-init -x -Z {robot} -d -k panda -c 4383 -t 0 -C long.pem -y long.pem");
    owner.shell(&init, "").succeeds();

    let robot = Account::of(&server, &site.user("robot"));
    let logon = format!("myproxy-logon -n -l {} -k panda -t 96 -o got.pem", dn("owner"));
    robot.shell(&logon, "").succeeds();
    robot.credential("got.pem").assert_proxy_of(&user, &site.ca);
    robot.credential("got.pem").assert_lasts(96 * HOUR);
}

#[test]
fn logon_renews_an_old_proxy() {
    require!(C);
    let site = Site::new();
    let server = site.serve(OPEN);
    let user = site.user("owner");
    let owner = Account::of(&server, &user);
    owner.shell("myproxy-init -d -n -R robot", "").succeeds();

    let robot = Account::of(&server, &site.user("robot"));
    robot.write("old.pem", &user.proxy(Proxy::Full).pem(""));
    robot.shell("myproxy-logon -a old.pem -d -o new.pem", "").succeeds();
    robot.credential("new.pem").assert_proxy_of(&user, &site.ca);
}

#[test]
fn globus_accepts_an_issued_proxy_as_a_client_certificate_over_tls_1_2() {
    require!(C);
    let site = Site::new();
    let server = site.serve(&format!("{OPEN}tls_max_version 1.2\n"));
    server.caller("owner").put(Request::put("u")).unwrap();
    let roaming = Account::anonymous(&server);
    roaming.shell("myproxy-logon -S -l u", PASSPHRASE).succeeds();

    let kind = roaming.shell("grid-proxy-info -type", "").succeeds();
    assert_eq!(kind.trim(), "RFC 3820 compliant impersonation proxy");
    let info = roaming.shell("myproxy-info -l u", "").succeeds();
    assert!(info.contains(&dn("owner")), "{info}");
}

#[test]
fn a_user_with_an_old_style_proxy_is_told_why_it_is_refused() {
    only_procura!("accepts pre-RFC proxies");
    require!(C);
    let site = Site::new();
    let server = site.serve(OPEN);
    for style in ["-old", "-draft"] {
        let owner = Account::of(&server, &site.user("owner"));
        owner.shell(&format!("grid-proxy-init {style}"), "").succeeds();
        // Otherwise the client may fall back on the certificate itself.
        std::fs::remove_file(owner.path("userkey.pem")).unwrap();
        owner.shell("myproxy-info -l u", "").fails_with("pre-RFC");
    }
}
