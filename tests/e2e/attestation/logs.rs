//! UEFI and IMA logs, replayed against a quote and held to a policy.

use std::io::Write;
use std::path::PathBuf;

use openssl::sha::sha256;
use regex::Regex;
use serde_json::{Value, json};

use crate::support::node::{Node, trusting};
use crate::support::peers::require;
use crate::support::tpm::Tpm;
use crate::support::*;

pub fn digest(contents: &str) -> String {
    hex::encode(sha256(contents.as_bytes()))
}

/// Starts a lesson, lets the node attest until that is over, and collects the draft.
pub fn learn(site: &Site, node: &Node) -> Value {
    let ask = || site.admin(&format!("node enroll {} --learn --wait 0", node.id));
    ask().fails_with("no evidence yet");
    let node = node.authenticated();
    loop {
        node.attest();
        // Warnings come with the draft, a line each.
        let asked = ask();
        let lines = asked.output().lines().filter(|line| line.starts_with(['{', ' ', '}']));
        if let Ok(draft) = serde_json::from_str(&lines.collect::<String>()) {
            return draft;
        }
    }
}

/// Enrols the node afresh, so that it need not wait, and says why it fails if it does.
#[track_caller]
pub fn verdict(site: &Site, node: &Node, policy: &Value) -> String {
    site.enroll(&node.id, policy);
    node.authenticated().attest();
    let listed = site.node(&node.id);
    listed["cause"].as_str().or(listed["state"].as_str()).unwrap().into()
}

#[track_caller]
pub fn assert_has(text: String, words: &str) {
    assert!(text.contains(words), "{text}");
}

#[test]
fn a_uefi_log_must_replay_to_the_quote_and_meet_the_rules() {
    only_procura!("attests no hosts");
    require!(Tpm);
    let (site, mut tpm) = (Site::new(), Tpm::start(0));
    let server = site.serve(&trusting(&site));
    let good_log = tpm.boot(true, "the usual loader");
    let node = Node { uefi_log: Some(good_log.clone()), ..Node::new(server.https(), &tpm) };
    node.register();
    let learned = learn(&site, &node);
    assert_eq!(
        (&learned["uefi"]["secure_boot"], &site.node(&node.id)["state"]),
        (&json!(true), &json!("registered"))
    );
    assert_eq!(verdict(&site, &node, &learned), "good");
    site.enroll(&node.id, &learned);
    Node { uefi_log: None, ..node.authenticated() }.offer().is(400);
    let banned = json!({"uefi": {"forbidden": [digest("the usual loader")]}});
    assert_has(verdict(&site, &node, &banned), "PCR 4: the policy does not allow UEFI event 10");

    tpm.reboot();
    let log = tpm.boot(false, "another boot loader");
    let with = |log: &[u8]| Node { uefi_log: Some(log.into()), ..Node::new(server.https(), &tpm) };
    let secure_boot = json!({"uefi": {"secure_boot": true}});
    assert_has(verdict(&site, &with(&log), &learned), "(another boot loader)");
    assert_has(verdict(&site, &with(&log), &secure_boot), "Secure Boot");
    assert_has(verdict(&site, &with(&good_log), &learned), "but the UEFI log replays to");
    let mut edited = log.clone();
    edited[log.windows(4).position(|bytes| bytes == b"o\0t\0").unwrap() + 4] = 1;
    assert_has(verdict(&site, &with(&edited), &secure_boot), "does not hash to its digest");
}

#[test]
fn real_uefi_logs_replay_as_tpm2_eventlog_replays_them() {
    only_procura!("attests no hosts");
    require!(Tpm);
    let Some(directory) = std::env::var_os("PROCURA_UEFI_LOGS") else {
        return writeln!(
            std::io::stderr(),
            "skipped the real UEFI logs: PROCURA_UEFI_LOGS is not set"
        )
        .unwrap();
    };
    let files = std::fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    let files: Vec<PathBuf> =
        files.filter(|path| path.extension().is_some_and(|it| it == "bin")).collect();
    assert!(!files.is_empty(), "PROCURA_UEFI_LOGS holds no .bin file");
    let event = Regex::new(
        r#"(?s)PCRIndex: (\d+)\s+EventType: \w+\s+DigestCount.*?sha256\s+Digest: "(\w+)""#,
    )
    .unwrap();
    let value = Regex::new(r"(?m)^ +(\d+) *: 0x(\w{64})$").unwrap();
    let site = Site::new();
    let server = site.serve(&trusting(&site));
    for file in files {
        let tpm = Tpm::start(0);
        let printed =
            tpm.run(&format!("tpm2_eventlog '{}'", std::path::absolute(&file).unwrap().display()));
        let events: Vec<_> = event
            .captures_iter(&printed)
            .map(|it| (it[1].parse().unwrap(), it[2].to_owned()))
            .collect();
        tpm.extend(events.clone());
        let log = std::fs::read(&file).unwrap();
        let node = Node { uefi_log: Some(log.clone()), ..Node::new(server.https(), &tpm) };
        node.register();

        // A PCR gets a rule on its events only if our replay gives its quoted value.
        let mut policy = learn(&site, &node);
        assert_eq!(policy["pcrs"], json!({}), "{file:?}");
        value.captures_iter(&printed).for_each(|it| policy["pcrs"][&it[1]] = json!([&it[2]]));
        let numbers = |map: &Value| map.as_object().unwrap().keys().cloned().collect::<Vec<_>>();
        assert_eq!(numbers(&policy["uefi"]["allowed"]), numbers(&policy["pcrs"]), "{file:?}");
        assert_eq!(verdict(&site, &node, &policy), "good", "{file:?}");

        let (first, mut edited) = (hex::decode(&events[0].1).unwrap(), log.clone());
        edited[log.windows(32).position(|bytes| bytes == first).unwrap()] ^= 1;
        assert_has(verdict(&site, &Node { uefi_log: Some(edited), ..node }, &policy), "replays to");
    }
}

#[test]
fn the_ima_log_is_checked_from_an_offset_and_afresh_after_a_reboot() {
    only_procura!("attests no hosts");
    require!(Tpm);
    let (site, mut tpm) = (Site::new(), Tpm::start(0));
    let server = site.serve(&(trusting(&site) + "attestation_interval 1\n"));
    let allowed = |contents| json!([format!("sha256:{}", digest(contents))]);
    let policy = json!({"ima": {"allowed": {"/bin/sh": allowed("sh"), "/bin/a b": allowed("ab")}, "excluded": ["/var/log/"]}});
    let mut node = Node::new(server.https(), &tpm);
    let id = node.id.clone();
    node.register();
    node.ima_log = Some(String::new());
    assert_has(verdict(&site, &node, &policy), "IMA measures nothing");

    site.enroll(&id, &policy);
    let curl = server.https().bearing(&node.token().unwrap());
    node.curl = curl.clone();
    let offset =
        |node: &Node| node.attest().0.parameters("ima_log").unwrap()["starting_offset"].clone();
    let mut log = tpm.measure_files(&[("/bin/sh", "sh"), ("/var/log/x", "anything")]);
    node.ima_log = Some(log.clone());
    assert_eq!(offset(&node), 0);
    // The log has run on past the quote, to a file that is not allowed.
    let demand = node.demand();
    let mut evidence = node.evidence(&demand);
    let later = tpm.measure_files(&[("/bin/a b", "ab"), ("/bin/sh", "altered")]);
    evidence[1]["data"]["entries"] = json!(later);
    node.submit(&demand, &evidence).is(202);
    assert_ne!(site.node(&id)["state"], "failed");
    log += &later;
    node.ima_log = Some(log.clone());
    assert_eq!(offset(&node), 2);
    site.assert_failed(&id, &format!("the file /bin/sh has sha256:{}", digest("altered")));

    let with = |log: String| Node { ima_log: Some(log), ..Node::new(server.https(), &tpm) };
    for edited in [
        log.replace(&digest("altered"), &digest("sh")),
        log.split_inclusive('\n').take(3).collect(),
    ] {
        assert_has(verdict(&site, &with(edited), &policy), "but the IMA log replays to");
    }

    // After each reboot the host gives the same boot time, and a log that is no shorter.
    site.enroll(&id, &policy);
    for (files, offsets) in
        [(["/bin/sh", "/bin/sh"], &[0][..]), (["/bin/evil", "/bin/sh"], &[2, 0])]
    {
        tpm.reboot();
        let ima_log = Some(tpm.measure_files(&files.map(|path| (path, "sh"))));
        let node = Node { ima_log, ..Node::new(curl.clone(), &tpm) };
        assert_eq!(offsets.iter().map(|_| offset(&node)).collect::<Vec<_>>(), offsets);
    }
    site.assert_failed(&id, "the file /bin/evil");
}

#[test]
fn a_long_ima_log_comes_in_portions_and_counts_only_when_it_is_whole() {
    only_procura!("attests no hosts");
    require!(Tpm);
    let (site, tpm) = (Site::new(), Tpm::start(0));
    let server = site.serve(&trusting(&site));
    let mut log = tpm.measure_files(
        &(0..1200).map(|number| (format!("/lib/{number}"), "lib")).collect::<Vec<_>>(),
    );
    tpm.extend([(10, "ff".repeat(32))]);
    log += &format!("10 {} ima-ng sha256:{} /var/open\n", "0".repeat(40), "0".repeat(64));
    let node = Node { ima_log: Some(log.clone()), ..Node::new(server.https(), &tpm) };
    node.register();
    let mut policy = learn(&site, &node);
    assert_eq!(policy["ima"]["allowed"].as_object().unwrap().len(), 1200);

    let node = Node { ima_log: Some(log.clone()), ..Node::new(server.https(), &tpm) };
    let attest_twice = |node: Node, policy: &Value| {
        assert_eq!(verdict(&site, &node, policy), "unproven");
        let (demand, pause) = node.authenticated().attest();
        let lines = demand.parameters("ima_log").unwrap()["entry_count"].as_u64().unwrap();
        assert!(pause == 30 && (3000..5000).contains(&lines), "short lines come {lines} at a time");
    };
    attest_twice(node.clone(), &policy);
    assert_eq!(site.node(&node.id)["state"], "good");
    assert_eq!(
        serde_json::from_str::<Value>(&site.admin(&format!("node policy {}", node.id)).succeeds())
            .unwrap(),
        policy
    );
    attest_twice(
        Node { ima_log: Some(log.replacen("/lib/5\n", "/lib/6\n", 1)), ..node.clone() },
        &policy,
    );
    site.assert_failed(&node.id, "replays to");
    policy["ima"]["allow_violations"] = json!(false);
    attest_twice(node.clone(), &policy);
    site.assert_failed(&node.id, "violation");
}

#[test]
fn an_operator_is_told_what_a_draft_or_a_node_lacks() {
    only_procura!("attests no hosts");
    require!(Tpm);
    let (site, tpm) = (Site::new(), Tpm::start(0));
    let server = site.serve(&trusting(&site));
    let node = Node::new(server.https(), &tpm);
    node.register();
    let enroll = |flags: &str| site.admin(&format!("node enroll {} {flags}", node.id));
    enroll("--learn --wait 0").fails_with("no evidence yet");
    node.authenticated().attest();
    let said = enroll("--learn").succeeds();
    for words in ["no uefi rules", "no ima rules", "a host that measures nothing meets"] {
        assert_has(said.clone(), words);
    }
    assert_has(enroll(&format!("--pcr 16={}", digest(""))).succeeds(), "they prove nothing");
    assert!(!enroll(&format!("--pcr 7={}", digest(""))).succeeds().contains("nothing"));

    site.enroll(&node.id, &json!({"uefi": {"secure_boot": true}}));
    node.authenticated().offer().is(400);
    assert_has(site.node(&node.id)["cause"].to_string(), "the policy needs a uefi_log");
    Node { uefi_log: Some(Vec::new()), ..node.authenticated() }.demand();
    assert_eq!(site.node(&node.id)["cause"], Value::Null);
}
