//! Importing files that are old, damaged or many.

use std::ffi::OsStr;
use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::ffi::OsStrExt;
use std::process::Stdio;

use openssl::hash::{MessageDigest, hash};

use crate::support::peers::require;
use crate::support::*;

/// `crypt(PASSPHRASE, "ne")`. MyProxy took the salt from the end of the owner's name.
const HASH_LINE: &str = "PASSPHRASE=ne8YJcuv0tp3.\n";

fn site_with_store() -> Site {
    let site = Site::new();
    site.shell("mkdir -m 700 store", "").succeeds();
    site
}

fn data(lines: &str) -> String {
    format!("OWNER={}\nLIFETIME=43200\n{lines}END_OPTIONS\n", dn("owner"))
}

fn plant(site: &Site, stem: &str, pem: &str, lines: &str) {
    site.write(&format!("store/{stem}.creds"), pem);
    site.write(&format!("store/{stem}.data"), data(lines));
}

fn md5(text: &str) -> String {
    hex::encode(hash(MessageDigest::md5(), text.as_bytes()).unwrap())
}

#[test]
fn an_admin_command_imports_and_finds_usernames_that_were_not_recorded() {
    only_procura!("does not import");
    let site = site_with_store();
    let pem = site.user("owner").pem(PASSPHRASE);
    plant(&site, "a-b", &pem, "");
    plant(&site, "c-d-e", &pem, "NAME=e\n");
    plant(&site, "empty-", &pem, "NAME=\nDESCRIPTION=\nLIFETIME=\n");
    plant(&site, &md5(&dn("owner")), &pem, "");
    plant(&site, &md5("un/known"), &pem, "");
    plant(&site, "copy", &pem, "USERNAME=original\n");

    let said = site.admin("query").succeeds();
    assert!(said.contains("4 imported") && said.contains("add a USERNAME= line"), "{said}");
    assert!(said.contains("copy.data: its USERNAME and NAME lines do not match"), "{said}");
    plant(&site, &md5("un/known"), &pem, "USERNAME=un/known\n");
    let _server = site.serve(OPEN);
    assert_eq!(site.listed(""), [&dn("owner"), "a-b", "c-d/e", "empty", "un/known"]);
}

#[test]
fn each_unreadable_file_is_reported_and_taken_once_mended() {
    only_procura!("does not import");
    let site = site_with_store();
    let pem = site.user("owner").pem(PASSPHRASE);
    plant(&site, "good", &pem, "");
    plant(&site, "keyless", &site.user("owner").cert_pem(), "");
    plant(&site, "unknown", &pem, "ONLY_ON=Sunday\n");
    plant(&site, "taken", "", "");
    plant(&site, "piped", &pem, "");
    site.shell("mkfifo store/piped.lock", "").succeeds();
    site.write("store/alone.creds", &pem);
    site.write("store/cut.data", "OWNER=/CN=owner\n");

    let server = site.serve(OPEN);
    for file in ["keyless.creds", "unknown.data: line 3", "piped.lock", "alone.data", "cut.data"] {
        assert!(server.log().contains(file), "{file}");
    }
    assert_eq!(site.listed(""), ["good"]);
    server.caller("owner").put(Request::put("taken").passphrase("the newer one")).unwrap();
    plant(&site, "taken", &pem, "");
    site.write("store/alone.data", format!("\u{feff}{}", data("").replace('\n', "\r\n")));

    let server = server.restart();
    assert!(server.log().contains("did not import username \"taken\""));
    server.anonymous().get(Request::get("alone")).unwrap();
    server.anonymous().get(Request::get("taken").passphrase("the newer one")).unwrap();
    let log = server.restart().log();
    assert!(log.contains("2 seen before, 1 in conflict, 4 unreadable"), "{log}");
}

#[test]
fn what_restricted_a_credential_still_does() {
    only_procura!("does not import");
    let site = site_with_store();
    let pem = site.user("owner").pem(PASSPHRASE);
    plant(&site, "empty", &pem, "RETRIEVERS=\n");
    plant(&site, "voms", &pem, "RETRIEVERS=FQAN:/vo/*\n");
    plant(&site, "odd", &pem, "RETRIEVERS=(a)\\1\n");
    plant(&site, "sly", &pem, "RETRIEVERS=none\nDESCRIPTION=x\rRETRIEVERS=*\n");
    plant(&site, "locked", &pem, "");
    site.write("store/locked.lock", "");
    plant(&site, "nobodys", &pem, "OWNER=<anonymous>\n");
    plant(&site, "edited", &pem, "OWNER=/CN=owner\r\n");

    let server = site.serve(OPEN);
    for username in ["empty", "voms", "odd", "sly"] {
        server.caller("portal").get(Request::get(username)).refused_for("not authorized");
    }
    server.caller("portal").get(Request::get("locked")).refused_with("credential locked");
    server.anonymous().get(Request::get("nobodys")).unwrap();
    server.anonymous().ask(Request::destroy("nobodys")).refused();
    assert!(server.log().contains("admits nobody") && server.log().contains("is anonymous"));
    assert!(server.log().contains("OWNER ends in a space or CR"));
}

#[test]
fn bytes_that_are_not_utf8_go_in_and_out_unchanged() {
    only_procura!("does not import");
    let site = site_with_store();
    let file = |directory, name| site.path(directory).join(OsStr::from_bytes(name));
    let data =
        b"OWNER=/CN=\xe9\nLIFETIME=0\nDESCRIPTION=\xff\nRENEWERS=\nUSERNAME=\xe9\nEND_OPTIONS\n";
    fs::write(file("store", b"\xe9.data"), data).unwrap();
    fs::write(file("store", b"\xe9.creds"), site.user("owner").pem("")).unwrap();
    assert!(site.admin("import store").succeeds().contains("1 imported"));
    site.admin("export back").succeeds();
    assert_eq!(fs::read(file("back", b"\xe9.data")).unwrap(), data);
}

#[test]
fn a_destroyed_credential_never_comes_back() {
    only_procura!("does not import");
    let site = site_with_store();
    plant(&site, "u", &site.user("owner").pem(PASSPHRASE), "");
    site.shell("cp -r store copy", "").succeeds();
    let server = site.serve(OPEN);
    server.caller("owner").ask(Request::destroy("u")).unwrap();

    let server = server.restart();
    site.shell("touch store/u.creds", "").succeeds();
    site.admin("import store").succeeds();
    site.admin("import copy").succeeds();
    site.write("store/u.lock", "changed");
    site.admin("import store").fails_with("1 in conflict");
    let _server = server.restart();
    assert!(site.listed("").is_empty());
}

#[test]
fn a_crypt_hash_keeps_guarding_a_plain_key() {
    only_procura!("does not import");
    let site = site_with_store();
    let user = site.user("owner");
    let lines = format!("{HASH_LINE}KEYRETRIEVERS=*\nTRUSTED_RETRIEVERS=*\n");
    plant(&site, "old", &user.pem(""), &lines);
    plant(&site, "blank", &user.pem(""), "PASSPHRASE=\nTRUSTED_RETRIEVERS=*\n");
    let server = site.serve(OPEN);
    let portal = server.caller("portal");

    portal.get(Request::get("old")).unwrap();
    for (username, wrong) in
        [("old", ""), ("old", "incorrect"), ("blank", ""), ("blank", PASSPHRASE)]
    {
        portal.get(Request::get(username).passphrase(wrong)).refused();
        portal.retrieve(Request::retrieve(username).passphrase(wrong)).refused();
    }
    let key = portal.retrieve(Request::retrieve("old")).unwrap();
    assert!(key.contains("ENCRYPTED"));
    assert!(Credential::from_pem(key.as_bytes(), PASSPHRASE).chain() == user.chain());
    assert!(site.admin("export back").succeeds().contains("with its crypt hash"));
    assert!(fs::read_to_string(site.path("back/old.data")).unwrap().contains(HASH_LINE));

    server.client(&user).ask(Request::change_passphrase("old", "a better one")).unwrap();
    let server = server.restart();
    server.anonymous().get(Request::get("old").passphrase("a better one")).unwrap();
    server.anonymous().get(Request::get("old")).refused();
}

#[test]
fn the_reference_treats_an_exported_hash_as_it_did_the_original() {
    only_procura!("does not export");
    require!(Reference);
    let site = site_with_store();
    plant(&site, "old", &site.user("owner").pem(""), HASH_LINE);
    // Without PAM, MyProxy 6 never asks for the passphrase of a key that is not encrypted.
    let ask = || {
        let reference = Server::reference(&site, OPEN);
        let owner = reference.caller("owner");
        assert_eq!(owner.ask(Request::info("old")).unwrap().field("CRED_OWNER"), dn("owner"));
        assert!(owner.get(Request::get("old").passphrase("incorrect")).is_err());
        assert!(owner.get(Request::get("old")).is_err());
    };
    ask();
    site.admin("export back").succeeds();
    fs::remove_dir_all(site.path("store")).unwrap();
    fs::rename(site.path("back"), site.path("store")).unwrap();
    ask();
}

#[test]
fn an_import_that_is_killed_resumes() {
    only_procura!("does not import");
    const COUNT: usize = 2000;
    let site = site_with_store();
    plant(&site, "0", &site.user("owner").pem(PASSPHRASE), "");
    for number in 1..COUNT {
        for suffix in ["creds", "data"] {
            let path = |stem| site.path(&format!("store/{stem}.{suffix}"));
            fs::hard_link(path(0), path(number)).unwrap();
        }
    }
    site.configure(OPEN);
    let serve = "serve -c server.config -s store -l 127.0.0.1 -p 0";
    // A pipe, because polling a file could miss the middle on a fast machine.
    let mut first =
        site.command("procura").args(serve.split(' ')).stderr(Stdio::piped()).spawn().unwrap();
    let mut log = BufReader::new(first.stderr.take().unwrap()).lines().map(Result::unwrap);
    let seen = log.find(|line| line.contains("importing: 1000 of") || line.contains("listening"));
    first.kill().unwrap();
    first.wait().unwrap();
    assert!(seen.unwrap().contains("importing"));

    let server = site.serve(OPEN);
    let summary = regex::Regex::new(r"(\d+) imported, 0 replaced, (\d+) seen before").unwrap();
    let [rest, kept]: [usize; 2] =
        summary.captures(&server.log()).unwrap().extract().1.map(|count| count.parse().unwrap());
    assert!(rest > 0 && kept > 0 && rest + kept == COUNT, "{rest} and {kept}");
    assert_eq!(site.listed("").len(), COUNT);
    server.anonymous().get(Request::get("999")).unwrap();
}

#[test]
fn check_warns_of_the_originals_and_long_tasks_count_only_on_a_terminal() {
    only_procura!("does not import");
    let site = site_with_store();
    let pem = site.user("owner").pem("");
    (0..200).for_each(|number| plant(&site, &format!("u{number}"), &pem, ""));
    drop(site.serve(OPEN));
    let warns = || {
        site.shell("procura check -c server.config -s store", "").output().contains("keys unsealed")
    };
    assert!(warns());
    site.shell("find store -maxdepth 1 -name u* -delete", "").succeeds();
    assert!(!warns());

    for (task, count) in [
        ("verify", "Records read: 200"),
        ("export out", "Credentials written: 200 of 200"),
        ("rotate-key", "Records sealed: 200"),
        ("lock --all", "Credentials changed: 200 of 200"),
    ] {
        let mut terminal = site.command("script");
        terminal.args(["-qec", &format!("procura admin -s store {task}"), "typescript"]);
        assert!(process::run(&mut terminal, "").succeeds().contains(count), "{task}");
    }
    assert!(!site.admin("verify").succeeds().contains("Records read"));
}
