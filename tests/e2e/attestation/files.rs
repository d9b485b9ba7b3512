//! IMA as fleets use it: signed files, odd names, and Keylime's policies.

use openssl::base64::encode_block;
use serde_json::{Value, json};

use super::logs::{assert_has, digest, verdict};
use crate::support::node::{Node, trusting};
use crate::support::peers::require;
use crate::support::tpm::Tpm;
use crate::support::*;

/// Attests until there is a verdict, whatever is refused on the way.
fn settle(site: &Site, node: &Node, policy: &Value) -> String {
    site.enroll(&node.id, policy);
    let node = node.authenticated();
    for _ in 0..12 {
        let demand = node.demand();
        let reply = node.submit(&demand, &node.evidence(&demand));
        if reply.status == 202 && reply.is(202)["meta"]["seconds_to_next_attestation"] != 0 {
            break;
        }
    }
    let listed = site.node(&node.id);
    listed["cause"].as_str().or(listed["state"].as_str()).unwrap().into()
}

#[test]
fn signed_files_need_no_listing_and_their_long_lines_get_through() {
    only_procura!("attests no hosts");
    require!(Tpm);
    let (site, tpm) = (Site::new(), Tpm::start(0));
    tpm.run(
        "printf text >rsa; printf text >ec
        openssl req -x509 -newkey rsa:4096 -nodes -subj /CN=files -keyout rsa.key -outform der -out rsa.crt
        openssl ecparam -name prime256v1 -genkey -noout -out ec.key; openssl pkey -in ec.key -pubout -out ec.pem
        for kind in rsa ec; do evmctl ima_sign -n --sigfile -a sha256 --key $kind.key $kind; done",
    );
    let (rsa, ec) =
        (encode_block(&tpm.read("rsa.crt")), String::from_utf8(tpm.read("ec.pem")).unwrap());
    let files: Vec<_> = (0..1000).map(|number| (format!("/usr/lib64/{number}"), "text")).collect();
    let log = tpm.measure_signed(&files, Some(&tpm.read("rsa.sig")))
        + &tpm.measure_signed(&[("/opt/tool", "text")], Some(&tpm.read("ec.sig")));
    let server = site.serve(&trusting(&site));
    let node = Node { ima_log: Some(log.clone()), ..Node::new(server.https(), &tpm) };
    node.register();
    let both = json!({"ima": {"signers": [ec, rsa]}});
    assert_eq!(verdict(&site, &node, &both), "unproven");
    node.authenticated().attest();
    assert_eq!(site.node(&node.id)["state"], "good");
    let keylimes = json!({"digests": {}, "verification-keys": json!({"pubkeys": [rsa], "keyids": [1]}).to_string()});
    assert_has(settle(&site, &node, &keylimes), "/opt/tool, with");
    drop(server);

    // Portions shrink until they fit.
    let server = site.serve(&(trusting(&site) + "request_size_limit 300000\n"));
    let log = log + &tpm.measure_signed(&[("/usr/lib64/1", "altered")], Some(&tpm.read("rsa.sig")));
    let node = Node { ima_log: Some(log), ..Node::new(server.https(), &tpm) };
    assert_has(
        settle(&site, &node, &both),
        &format!("{}, is not in the policy, and its signature is not", digest("altered")),
    );
}

#[test]
fn a_name_with_line_feeds_fails_nobody_and_hides_nothing() {
    only_procura!("attests no hosts");
    require!(Tpm);
    let (site, tpm) = (Site::new(), Tpm::start(0));
    let server = site.serve(&trusting(&site));
    let forged = format!("/tmp/x\n10 {} ima-ng sha256:{} /bin/sh", "1".repeat(40), digest(""));
    // The odd names lie across the end of the first portion.
    let mut names = vec!["/tmp/plain"; 698];
    names.extend(["/tmp/a\nb\n\nc", &forged, "/tmp/d\n"]);
    let files: Vec<_> = names.iter().map(|name| (name, "")).collect();
    let mut log = tpm.measure_files(&files) + &tpm.measure_signed(&[("/tmp/e\nf", "")], Some(b""));
    tpm.extend([(10, "ff".repeat(32))]);
    log += &format!("10 {} ima-ng sha256:{} /tmp/open\nfile\n", "0".repeat(40), "0".repeat(64));
    log += &tpm.measure_files(&[("/bin/sh", "")]);
    let with = |log: &str| Node { ima_log: Some(log.into()), ..Node::new(server.https(), &tpm) };
    with("").register();
    let policy = json!({"ima": {"allowed": {"/bin/sh": [format!("sha256:{}", digest(""))]}, "excluded": ["/tmp/"], "allow_violations": true}});
    assert_eq!(settle(&site, &with(&log), &policy), "good");
    log += &tpm.measure_files(&[("/bin/sh\n/tmp/g", "")]);
    assert_has(settle(&site, &with(&log), &policy), "is not in the policy");
}

#[test]
fn keylimes_runtime_policies_and_allow_lists_are_taken() {
    only_procura!("attests no hosts");
    require!(Tpm);
    let (site, tpm) = (Site::new(), Tpm::start(0));
    let server = site.serve(&trusting(&site));
    let log = tpm.measure_files(&[("/bin/sh", "sh"), (".ima", "key"), ("/var/log/a.log", "x")]);
    let node = Node { ima_log: Some(log), ..Node::new(server.https(), &tpm) };
    node.register();
    let excluding = |pattern: &str| {
        json!({
            "meta": {"version": 1, "generator": 3},
            "release": 0,
            "digests": {"/bin/sh": [digest("sh")]},
            "excludes": [pattern],
            "keyrings": {".ima": [digest("key")]},
            "ima": {"ignored_keyrings": [], "log_hash_alg": "sha1", "dm_policy": null},
            "ima-buf": {},
            "verification-keys": "",
        })
    };
    assert_eq!(verdict(&site, &node, &excluding(r"/var/log/\w+\.log$")), "good");
    assert_has(verdict(&site, &node, &excluding("/log/.*")), "/var/log/a.log");
    let older = json!({"meta": {"version": 5}, "hashes": {"/bin/sh": [digest("sh")]}});
    assert_has(verdict(&site, &node, &older), "the file .ima");

    let [sh, key, x] = ["sh", "key", "x"].map(digest);
    site.write(
        "list",
        format!(
            "\u{feff}{sh} */bin/sh\r\n\r\n{key} %keyring:.ima\r\n{}\t/var/log/a.log",
            x.to_uppercase()
        ),
    );
    site.admin(&format!("node enroll {} --policy list", node.id)).succeeds();
    node.authenticated().attest();
    assert_eq!(site.node(&node.id)["state"], "good");
}
