//! Moving in from Debian's server, and back to it.

use std::fs;
use std::os::unix::fs::MetadataExt;

use serde_json::{Value, json};

use crate::support::peers::require;
use crate::support::site::files_under;
use crate::support::*;

const OTHER: &str = "another passphrase";

/// Names that MyProxy files plainly, under a hash, or with a character replaced.
fn awkward_names() -> Vec<(String, String)> {
    let (long, subject) = ("x".repeat(81), dn("owner"));
    let names = [
        ("plain", ""),
        ("plain", "named"),
        ("with-dash", "and-more"),
        (".dot", ".too"),
        ("é ü", "a/b"),
        (&subject, ""),
        (&long, &long),
        (&"y".repeat(80), ""),
    ];
    names.map(|(username, name)| (username.into(), name.into())).into()
}

fn named(request: Request, name: &str) -> Request {
    if name.is_empty() { request } else { request.named(name) }
}

fn fill(server: &Server, user: &Credential) {
    let owner = server.client(user);
    for (username, name) in awkward_names() {
        owner.put(named(Request::put(&username), &name)).unwrap();
    }
    let guarded = Request::put("guarded").lifetime(HOUR).with("RETRIEVER", "*/CN=portal");
    owner.put(guarded.with("CRED_DESC", "a=b")).unwrap();
    owner.put(Request::put("locked")).unwrap();
    owner.put(Request::put("robotic").passphrase("").with("RENEWER", "*/CN=robot")).unwrap();
    let key = Request::store("key").with("KEYRETRIEVERS", "*/CN=owner");
    owner.store(key, &user.pem(PASSPHRASE)).unwrap();
}

fn check(server: &Server, user: &Credential) {
    let (owner, stranger) = (server.client(user), server.caller("stranger"));
    for (username, name) in awkward_names() {
        let request = named(Request::get(&username), &name);
        stranger.get(request.clone()).unwrap().assert_proxy_of(user, &server.site.ca);
        assert!(stranger.get(request.passphrase(OTHER)).is_err());
    }
    server.caller("portal").get(Request::get("guarded").lifetime(DAY)).unwrap().assert_lasts(HOUR);
    assert!(stranger.get(Request::get("guarded")).is_err());
    assert_eq!(owner.ask(Request::info("guarded")).unwrap().field("CRED_DESC"), "a=b");
    assert!(stranger.ask(Request::destroy("guarded")).is_err());
    stranger.get(Request::get("locked")).refused_with("suspended");
    let renewal = Request::get("robotic").passphrase("");
    server.caller("robot").proving(user).get(renewal.clone()).unwrap();
    assert!(server.caller("stranger").proving(user).get(renewal).is_err());
    let key = owner.retrieve(Request::retrieve("key")).unwrap();
    assert!(Credential::from_pem(key.as_bytes(), PASSPHRASE).chain() == user.chain());
    assert!(stranger.retrieve(Request::retrieve("key")).is_err());
}

fn rename(site: &Site, from: &str, to: &str) {
    fs::rename(site.path(from), site.path(to)).unwrap();
}

fn go_back(site: &Site) -> Server<'_> {
    rename(site, "store", "aside");
    rename(site, "back", "store");
    Server::reference(site, OPEN)
}

fn report(site: &Site, task: &str) -> Value {
    let output = site
        .command("procura")
        .args(["admin", "-s", "store", "--json"])
        .args(task.split(' '))
        .output();
    serde_json::from_slice(&output.unwrap().stdout).unwrap()
}

#[test]
fn what_the_reference_stored_is_served_on_the_same_terms() {
    only_procura!("does not import");
    require!(Reference);
    let site = Site::new();
    let user = site.user("owner");
    let reference = Server::reference(&site, OPEN);
    fill(&reference, &user);
    site.shell(
        "/usr/sbin/myproxy-admin-query -s store -c server.config -l locked -L suspended",
        "",
    )
    .succeeds();
    check(&reference, &user);
    reference.stop();
    let originals = site.store_files();

    let server = site.serve(OPEN);
    check(&server, &user);
    assert!(server.log().contains("12 imported") && server.log().contains("can be removed"));
    server.anonymous().get(Request::get("plain-named")).refused();
    for (path, contents) in originals {
        assert_eq!(fs::read(&path).unwrap(), contents);
        fs::remove_file(path).unwrap();
    }
    check(&server.restart(), &user);
}

#[test]
fn the_reference_serves_an_export_on_the_same_terms() {
    only_procura!("does not export");
    require!(Reference);
    let site = Site::new();
    let user = site.user("owner");
    let server = site.serve(OPEN);
    fill(&server, &user);
    site.admin("lock -l locked -m suspended").succeeds();
    let said = site.admin("export back").succeeds();
    assert!(
        said.contains("12 exported") && said.contains("(1 of them) are in the clear"),
        "{said}"
    );
    server.stop();

    assert_eq!(fs::metadata(site.path("back")).unwrap().mode() & 0o777, 0o700);
    for path in files_under(&site.path("back")).keys() {
        assert_eq!(fs::metadata(path).unwrap().mode() & 0o777, 0o600);
    }
    assert_eq!(report(&site, "import back")["unchanged"], 12);
    check(&go_back(&site), &user);
}

#[test]
fn a_site_that_returns_keeps_what_changed_on_either_side() {
    only_procura!("does not import");
    require!(Reference);
    let site = Site::new();
    let user = site.user("owner");
    let server = site.serve(OPEN);
    for username in ["same", "there", "here", "both", "gone_there", "gone_here"] {
        server.client(&user).put(Request::put(username)).unwrap();
    }
    site.admin("export back").succeeds();
    for username in ["here", "both"] {
        server.client(&user).put(Request::put(username).passphrase("changed here")).unwrap();
    }
    server.client(&user).ask(Request::destroy("gone_here")).unwrap();
    server.stop();

    let reference = go_back(&site);
    for username in ["there", "both", "new"] {
        reference.client(&user).put(Request::put(username).passphrase(OTHER)).unwrap();
    }
    reference.client(&user).ask(Request::change_passphrase("gone_here", OTHER)).unwrap();
    reference.client(&user).ask(Request::destroy("gone_there")).unwrap();
    reference.stop();
    rename(&site, "store", "back");
    rename(&site, "aside", "store");

    let server = site.serve(OPEN);
    let said = report(&site, "import back");
    let names = |key: &str| -> Value {
        said[key].as_array().unwrap().iter().map(|found| found["username"].clone()).collect()
    };
    assert_eq!((&said["imported"], &said["unchanged"]), (&json!(1), &json!(2)), "{said}");
    assert_eq!(names("replaced"), json!(["there"]));
    assert_eq!(names("conflicts"), json!(["both", "gone_here"]));
    assert_eq!(names("missing"), json!(["gone_there"]));
    for (username, passphrase) in
        [("there", OTHER), ("new", OTHER), ("here", "changed here"), ("both", "changed here")]
    {
        server.anonymous().get(Request::get(username).passphrase(passphrase)).unwrap();
    }
    site.admin("remove -l both").succeeds();
    site.admin("import back").fails_with("2 in conflict");
    assert_eq!(site.listed(""), ["gone_there", "here", "new", "same", "there"]);
}

#[test]
fn credentials_that_would_share_files_are_both_left_out() {
    only_procura!("does not export");
    let site = Site::new();
    let server = site.serve(OPEN);
    server.caller("first").put(Request::put("a-b")).unwrap();
    server.caller("second").put(Request::put("a").named("b")).unwrap();
    server.caller("second").put(Request::put("a")).unwrap();

    site.admin("export back").fails_with("left out username \"a-b\"");
    let written: Vec<_> = files_under(&site.path("back")).into_keys().collect();
    assert_eq!(written, [site.path("back/a.creds"), site.path("back/a.data")]);
    assert_eq!(report(&site, "export again")["left_out"].as_array().unwrap().len(), 2);
}

#[test]
fn an_export_goes_only_to_a_private_directory_without_credentials() {
    only_procura!("does not export");
    let site = Site::new();
    let server = site.serve(OPEN);
    server.caller("owner").put(Request::put("u")).unwrap();
    site.admin("export back").succeeds();
    site.admin("export back").fails_with("must not mix");
    site.shell("mkdir -m 755 open", "").succeeds();
    site.admin("export open").fails_with("chmod 700");
    assert!(files_under(&site.path("open")).is_empty());
    site.admin("import open").fails_with("no .data or .creds files");
}
