//! `procura admin`, through a running server and without one.

use std::fs;
use std::os::unix::fs::MetadataExt;

use crate::support::process::run;
use crate::support::*;

fn load(site: &Site, credential: &Credential, passphrase: &str, flags: &str) {
    site.write("cert.pem", credential.cert_pem());
    site.write("key.pem", credential.key_pem(passphrase));
    site.admin(&format!("load -c cert.pem -y key.pem {flags}")).succeeds();
}

fn user_until(site: &Site, role: &str, end: i64) -> Credential {
    Draft::user(&dn(role)).valid(-9 * DAY, end).signed_by(&site.ca)
}

#[test]
fn a_query_selects_the_same_with_and_without_a_server() {
    only_procura!("has no admin command");
    let site = Site::new();
    load(&site, &user_until(&site, "first", 2 * HOUR), "", "-l a");
    load(&site, &user_until(&site, "second", 9 * HOUR), "", "-l a -k long");
    load(&site, &user_until(&site, "second", -DAY), "", "-l b");
    let check = || {
        assert_eq!(site.listed(""), ["a", "a/long", "b"]);
        assert_eq!(site.listed("-l a"), ["a", "a/long"]);
        assert_eq!(site.listed("--credname= -l a"), ["a"]);
        assert_eq!(site.listed(&format!("-o {}", dn("second"))), ["a/long", "b"]);
        assert_eq!(site.listed("-e 3 -t 1"), ["a"]);
        assert_eq!((site.listed("-e -23"), site.listed("-e -25")), (vec!["b".into()], vec![]));
        assert_eq!(site.listed("-i"), ["b"]);
    };
    check();
    let _server = site.serve(OPEN);
    check();
}

#[test]
fn a_loaded_credential_is_served_at_once_on_its_terms() {
    only_procura!("has no admin command");
    let site = Site::new();
    let server = site.serve(OPEN);
    let owner = site.user("owner");
    load(&site, &owner, PASSPHRASE, "-l u -t 2 -r portal");

    server.caller("portal").get(Request::get("u").lifetime(DAY)).unwrap().assert_lasts(2 * HOUR);
    server.caller("stranger").get(Request::get("u")).refused_for("not authorized");
    server.client(&owner).ask(Request::destroy("u")).unwrap();
}

#[test]
fn loading_refuses_what_could_never_be_served() {
    only_procura!("has no admin command");
    let site = Site::new();
    site.write("cert.pem", site.user("owner").cert_pem());
    site.admin("load -c cert.pem -y hostkey.pem").fails_with("does not match");
    site.admin("load -c hostcert.pem -y hostkey.pem -x -r (").fails_with("pattern");
    site.admin("load -c hostcert.pem -y hostkey.pem -k a,b").fails_with("may not hold");
    assert!(site.listed("").is_empty());
}

#[test]
fn a_lock_holds_from_the_next_request_until_it_is_lifted() {
    only_procura!("has no admin command");
    let site = Site::new();
    let server = site.serve(OPEN);
    let owner = server.caller("owner");
    for username in ["u", "other"] {
        owner.put(Request::put(username)).unwrap();
        owner.get(Request::get(username)).unwrap();
    }

    assert_eq!(
        site.admin("lock -l u -m suspended").succeeds(),
        "Credential for user u (name: default) locked.\n"
    );
    owner.get(Request::get("u")).refused_with("credential locked");
    owner.get(Request::get("u")).refused_with("suspended");
    owner.get(Request::get("other")).unwrap();
    site.admin("unlock -l u").succeeds();
    owner.get(Request::get("u")).unwrap();
}

#[test]
fn a_changed_passphrase_holds_from_the_next_request() {
    only_procura!("has no admin command");
    let site = Site::new();
    let server = site.serve(OPEN);
    let owner = server.caller("owner");
    owner.put(Request::put("u")).unwrap();
    let change = |input: &str| site.shell("procura admin -s store change-pass -l u -S", input);

    change("a wrong guess\nnew phrase\n").fails_with("wrong passphrase");
    change(&format!("{PASSPHRASE}\n")).fails_with("standard input ended");
    owner.get(Request::get("u")).unwrap();
    change(&format!("{PASSPHRASE}\r\nnew phrase")).succeeds();
    owner.get(Request::get("u")).refused_with("invalid credential passphrase");
    owner.get(Request::get("u").passphrase("new phrase")).unwrap();
}

#[test]
fn removing_everything_must_be_asked_for() {
    only_procura!("has no admin command");
    let site = Site::new();
    for username in ["a", "b", "c"] {
        load(&site, &site.user("owner"), "", &format!("-l {username}"));
    }
    site.admin("remove").fails_with("--all");
    let removed: serde_json::Value =
        serde_json::from_str(&site.admin("remove -l b --json").succeeds()).unwrap();
    assert_eq!(removed, serde_json::json!({"removed": [{"username": "b", "name": null}]}));
    assert_eq!(site.listed(""), ["a", "c"]);
    site.admin("remove --all").succeeds();
    assert_eq!(site.admin("query").succeeds(), "No credentials found.\n");
}

#[test]
fn purging_spares_what_only_a_stale_crl_keeps_from_working() {
    only_procura!("has no admin command");
    let site = Site::new();
    let (second_ca, revoked) = (site.second_ca(), site.user("revoked"));
    load(&site, &Draft::user(&dn("waiting")).signed_by(&second_ca), "", "-l waiting");
    load(&site, &revoked, "", "-l revoked");
    load(&site, &user_until(&site, "expired", -5 * DAY), "", "-l expired");
    load(&site, &site.user("good"), "", "-l good");
    site.trust.revoke(&site.ca, &[&revoked]);
    site.trust.expire_crl(&second_ca);

    assert!(site.admin("purge --dry-run").succeeds().contains("username: revoked"));
    assert_eq!(site.listed("-i"), ["expired", "revoked", "waiting"]);
    site.admin("purge --grace 96").succeeds();
    assert_eq!(site.listed(""), ["good", "revoked", "waiting"]);
    site.admin("purge").succeeds();
    site.admin("remove --invalid").succeeds();
    assert_eq!(site.listed(""), ["good", "waiting"]);
}

#[test]
fn a_mistyped_directory_is_an_error_and_is_not_created() {
    only_procura!("has no admin command");
    let site = Site::new();
    site.admin("query").fails_with("there is no store in store");
    assert!(!site.path("store").exists());
}

#[test]
fn the_socket_is_private_and_works_at_any_depth() {
    only_procura!("has no admin socket");
    let site = Site::new();
    let deep = site.path(&["d".repeat(200), "e".repeat(200)].join("/"));
    site.configure(&format!("{OPEN}seal_key_file elsewhere.key\n"));
    let mut serve = site.command("procura");
    serve.args(["serve", "-c", "server.config", "-l", "127.0.0.1", "-p", "0", "-s"]).arg(&deep);
    let server = process::Background::start(&mut serve);
    eventually("it listens", || server.output().contains("listening on"));

    assert_eq!(fs::metadata(deep.join("admin.sock")).unwrap().mode() & 0o777, 0o600);
    let query = |flags: &[&str]| {
        run(site.command("procura").arg("admin").args(flags).arg("query").arg("-s").arg(&deep), "")
    };
    query(&[]).succeeds();
    // A killed server leaves its socket behind.
    drop(server);
    query(&[]).fails_with("seal key");
    query(&["-c", "server.config"]).succeeds();
}

#[test]
fn a_second_server_on_one_store_is_refused() {
    only_procura!("lets servers share a directory");
    let site = Site::new();
    let _first = site.serve(OPEN);
    site.shell("procura serve -c server.config -s store -l 127.0.0.1 -p 0", "")
        .fails_with("in use");
    assert!(site.listed("").is_empty());
}

#[test]
fn users_text_cannot_drive_the_operators_terminal() {
    only_procura!("prints it as it is");
    let site = Site::new();
    let server = site.serve(OPEN);
    server.caller("owner").put(Request::put("u").with("CRED_DESC", "gpj.\u{202e}exe")).unwrap();
    for task in ["query", "query --json"] {
        let output = site.admin(task).succeeds();
        assert!(output.contains("202e") && !output.contains('\u{202e}'), "{output}");
    }
}
