//! The audit trail, as an operator reads it and as somebody might tamper with it.

use std::fs;

use openssl::hash::MessageDigest;
use serde_json::{Value, json};

use crate::support::peers::require;
use crate::support::*;

const FIRST_FILE: &str = "store/audit/00000001.jsonl";

fn lines(site: &Site, conditions: &str) -> Vec<Value> {
    let text = site.admin(format!("audit --json {conditions}").trim_end()).succeeds();
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn summary(site: &Site, conditions: &str) -> Vec<String> {
    let short =
        |line: &Value| ["command", "outcome"].map(|field| line[field].as_str().unwrap()).join(" ");
    lines(site, conditions).iter().map(short).collect()
}

#[test]
fn a_request_that_ends_between_its_steps_leaves_a_line() {
    only_procura!("has no audit trail");
    require!(Curl);
    let site = Site::new();
    let server = site.serve(&format!("{OPEN}{}", https::HTTPS));
    let portal = server.caller("portal");
    server.caller("owner").put(Request::put("u")).unwrap();
    let (weak, digest) = (openssl::rsa::Rsa::generate(1024).unwrap(), MessageDigest::sha256());
    portal.get_for_key(Request::get("u"), weak.try_into().unwrap(), digest).refused();
    drop(portal.begin(&Request::get("u")).unwrap());
    eventually("the hang-up is noticed", || lines(&site, "-l u").len() == 3);
    let curl = server.https().holding(&site.user("portal"));
    curl.json("POST", "/api/v1/proxies", &json!({"username": "u", "csr": "x"})).is(400);

    for (line, cause) in
        lines(&site, "-l u --command GET").iter().zip(["1024", "closed", "request"])
    {
        assert_eq!(
            (&line["principal"], &line["outcome"]),
            (&json!(dn("portal")), &json!("refused"))
        );
        assert!(line["detail"].as_str().unwrap().contains(cause), "{line}");
    }
    assert_eq!(lines(&site, "-l u").len(), 4);
}

#[test]
fn one_address_cannot_keep_anothers_refusals_out_of_the_trail() {
    only_procura!("has no audit trail");
    let site = Site::new();
    let server = site.serve(OPEN);
    for _ in 0..225 {
        server.anonymous().get(Request::get("nobody")).refused();
        server.anonymous().ask(Request::trust_roots()).unwrap();
    }
    let expired = Draft::user(&dn("late")).valid(-2 * DAY, -DAY).signed_by(&site.ca);
    server.client(&expired).from([127, 0, 0, 2].into()).get(Request::get("u")).refused();
    server.stop();

    assert_eq!(summary(&site, "-l u"), ["GET refused"]);
    let all = lines(&site, "");
    let flooding = all.iter().filter(|line| line["source"] == "127.0.0.1");
    let counted = |line: &Value| match line["command"] == "FLOOD" {
        true => line["detail"].as_str().unwrap().split(' ').next().unwrap().parse().unwrap(),
        false => 1,
    };
    // A slow machine may begin a second minute, with a new ration.
    assert_eq!(flooding.map(counted).sum::<usize>(), 450);
}

#[test]
fn each_decision_is_one_line_that_outlives_a_kill() {
    only_procura!("has no audit trail");
    let site = Site::new();
    let server = site.serve(OPEN);
    let (owner, portal) = (server.caller("owner"), server.caller("portal"));
    owner.put(Request::put("u").with("RETRIEVER", "*/CN=portal")).unwrap();
    server.anonymous().get(Request::get("u")).refused();
    portal.get(Request::get("u").passphrase("a wrong guess")).refused();
    let expired = Draft::user(&dn("late")).valid(-2 * DAY, -DAY).signed_by(&site.ca);
    server.client(&expired).get(Request::get("u")).refused();
    site.admin("lock -l u").succeeds();
    site.admin("unlock -l u").succeeds();
    owner.ask(Request::info("u")).unwrap();
    let proxy = portal.get(Request::get("u")).unwrap();
    drop(server);

    let refused = "GET refused";
    assert_eq!(
        summary(&site, "-l u"),
        [
            "PUT granted",
            refused,
            refused,
            refused,
            "LOCK granted",
            "UNLOCK granted",
            "INFO granted",
            "GET granted"
        ]
    );
    let serial = proxy.cert.serial_number().to_bn().unwrap().to_hex_str().unwrap().to_string();
    let [issued] = &lines(&site, &format!("--serial {serial}"))[..] else { panic!("not one line") };
    assert_eq!(issued["principal"], dn("portal"));
    assert_eq!(issued["source"], "127.0.0.1");
    assert_eq!(issued["credential"], json!({"username": "u", "name": null}));
    assert_eq!(issued["rule"], "credential's authorized_retrievers policy");
    let request = issued["request"].as_str().unwrap();
    assert!(fs::read_to_string(site.path("server.log")).unwrap().contains(request));

    assert_eq!(lines(&site, "--outcome refused -p portal")[0]["rule"], "the passphrase");
    assert_eq!(summary(&site, "-n 2"), ["INFO granted", "GET granted"]);
    assert_eq!(summary(&site, "--command lock --since 2020-01-01"), ["LOCK granted"]);
    for nothing in ["-l v", "-l u -k other", "--until 2020-01-01T00:00:00+01:00", "--source ::1"] {
        assert_eq!(summary(&site, nothing), [""; 0], "{nothing}");
    }
    let text = fs::read_to_string(site.path(FIRST_FILE)).unwrap();
    assert!(!text.contains(PASSPHRASE) && !text.contains("a wrong guess"));
    assert!(site.admin("audit --verify").succeeds().starts_with("Lines 1 to 9 are intact."));
}

#[test]
fn nothing_is_released_while_the_trail_cannot_be_written() {
    only_procura!("has no audit trail");
    let site = Site::new();
    let server = site.serve(OPEN);
    let owner = server.caller("owner");
    owner.put(Request::put("u").with("KEYRETRIEVERS", "*")).unwrap();
    owner.put(Request::put("unwanted")).unwrap();
    let full_disk = site.path("store/audit/00000002.jsonl");
    std::os::unix::fs::symlink("/dev/full", &full_disk).unwrap();
    fs::rename(site.path(FIRST_FILE), site.path("aside")).unwrap();

    owner.get(Request::get("u")).refused_for("audit trail cannot be written");
    owner.retrieve(Request::retrieve("u")).refused_for("audit trail cannot be written");
    owner.ask(Request::info("u")).refused_for("audit trail cannot be written");
    site.admin("export exported").fails_with("No space left on device");
    assert!(site::files_under(&site.path("exported")).is_empty());
    server.await_log("00000002.jsonl: No space left on device");
    owner.ask(Request::destroy("unwanted")).unwrap();

    fs::remove_file(full_disk).unwrap();
    fs::rename(site.path("aside"), site.path(FIRST_FILE)).unwrap();
    owner.get(Request::get("u")).unwrap();
    site.admin("audit --verify").succeeds();
}

#[test]
fn tampering_is_found_and_placed() {
    only_procura!("has no audit trail");
    let site = Site::new();
    let server = site.serve(OPEN);
    for username in ["a", "b", "c"] {
        server.anonymous().get(Request::get(username)).refused();
    }
    server.stop();
    let head =
        site.admin("audit --verify").succeeds().split_whitespace().last().unwrap().to_owned();
    assert!(fs::read_to_string(site.path("server.log")).unwrap().contains(&head));
    let original = fs::read_to_string(site.path(FIRST_FILE)).unwrap();
    let keeping = |kept: &[usize]| -> String {
        kept.iter().map(|&line| original.split_inclusive('\n').nth(line).unwrap()).collect()
    };
    for (tampered, fault) in [
        (original.replace("\"b\"", "\"x\""), ".jsonl:3: this line was changed"),
        (keeping(&[0, 1, 3, 4]), ".jsonl:3: lines before this one are missing"),
        (keeping(&[1, 2, 3, 4]), ".jsonl:1: the start of the file is missing"),
        (keeping(&[0, 1, 2]), "no line has the hash"),
    ] {
        site.write(FIRST_FILE, tampered);
        site.admin(&format!("audit --verify --anchor {head}")).fails_with(fault);
    }
}

#[test]
fn a_username_cannot_forge_a_line_or_drive_a_terminal() {
    only_procura!("has no audit trail");
    let site = Site::new();
    let server = site.serve(OPEN);
    let forged =
        format!("x\"}}\r{{\"outcome\":\"granted\"\u{1b}[2J\u{9b}\u{202e}{}", "y".repeat(3000));
    server.anonymous().get(Request::get(&forged)).refused();
    let file = fs::read_to_string(site.path(FIRST_FILE)).unwrap();
    for text in [file, site.admin("audit").succeeds(), site.admin("audit --json").succeeds()] {
        assert_eq!(text.lines().count(), 2, "{text}");
        assert!(
            text.len() < 2000 && text.bytes().all(|byte| matches!(byte, b' '..=b'~' | b'\n')),
            "{text}"
        );
    }
}
