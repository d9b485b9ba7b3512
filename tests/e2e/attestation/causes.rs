//! A node that cannot prove all that is asked says why, and `--learn` makes the best of it.

use serde_json::json;

use super::logs::{assert_has, digest, verdict};
use crate::support::node::{Node, trusting};
use crate::support::peers::require;
use crate::support::tpm::Tpm;
use crate::support::*;

/// As Keylime's agent answers when it cannot get one part.
fn send_nothing(node: &Node) {
    let node = node.authenticated();
    let demand = node.demand();
    // A repeat is no further attempt.
    (0..2).for_each(|_| drop(node.submit(&demand, &json!([])).is(400)));
}

#[test]
fn learning_ends_with_what_the_evidence_allows() {
    only_procura!("attests no hosts");
    require!(Tpm);
    let (site, tpm) = (Site::new(), Tpm::start(0));
    let server = site.serve(&trusting(&site));
    let (good, ima) = (tpm.boot(true, "a loader"), tpm.measure_files(&[("/bin/sh", "sh")]));
    let with = |uefi: &[u8], ima: &str| Node {
        uefi_log: Some(uefi.into()),
        ima_log: Some(ima.into()),
        ..Node::new(server.https(), &tpm)
    };
    let node = with(&good, &ima);
    node.register();
    let ask = || site.admin(&format!("node enroll {} --learn --wait 0", node.id));
    let sha1_format = [&[0, 0, 0, 0, 8, 0, 0, 0][..], &[7; 20], &[2, 0, 0, 0], b"v1"].concat();
    for (node, failures, warning, kept) in [
        (with(b"", &ima), 0, "no uefi rules: the node sent no UEFI log", "/bin/sh"),
        (with(&sha1_format, &ima), 0, "in the SHA-1 format", "/bin/sh"),
        (with(&good, &ima.replace("ima-ng", "ima")), 0, "no ima rules: line 1", "secure_boot"),
        (node.clone(), 1, "no ima rules: its agent sent no evidence", "secure_boot"),
        (node.clone(), 2, "no uefi rules: its agent sent no evidence", "/bin/sh"),
        (node.clone(), 3, "no uefi rules", "\"7\""),
    ] {
        ask().fails_with("no evidence yet");
        (0..failures).for_each(|_| send_nothing(&node));
        node.authenticated().attest();
        let said = ask().succeeds();
        assert!(said.contains(warning) && said.contains(kept), "{said}");
    }
    ask().fails_with("no evidence yet");
    (0..4).for_each(|_| send_nothing(&node));
    ask().fails_with("its agent sent no evidence");
    let policy = json!({"uefi": {"forbidden": [digest("")]}});
    assert_has(verdict(&site, &with(&sha1_format, ""), &policy), "which proves nothing; pin PCR");
}

#[test]
fn a_node_that_is_not_good_says_why_and_what_to_do() {
    only_procura!("attests no hosts");
    require!(Tpm);
    let (site, tpm) = (Site::new(), Tpm::start(0));
    let server = site.serve(&trusting(&site));
    let node = Node { uefi_log: Some(Vec::new()), ..Node::new(server.https(), &tpm) };
    node.register();
    assert_has(site.admin("node list").succeeds(), "--learn");
    let policy = json!({"uefi": {"secure_boot": true}});
    site.enroll(&node.id, &policy);
    assert_has(site.node(&node.id)["advice"].to_string(), "see that its agent runs");
    (0..2).for_each(|_| send_nothing(&node));
    node.authenticated().demand();
    let cause = "offers its uefi_log with no entries; let it read that";
    assert_has(site.admin("node list").succeeds(), cause);
    assert_eq!(site.admin("audit").succeeds().matches(cause).count(), 1);

    site.enroll(&node.id, &json!({"bank": "sha384", "uefi": {"secure_boot": true}}));
    send_nothing(&node);
    assert_has(
        site.admin("node list").succeeds(),
        "the bank sha384 is asked for, and its key has sha256",
    );

    let wrong = json!({"pcrs": {"7": [digest("another boot")]}});
    assert_has(verdict(&site, &node, &wrong), "which the policy does not allow");
    Node { id: "unbound".into(), ..node.clone() }.register();
    let trail = site.admin("audit").succeeds();
    assert_has(trail.clone(), "does not allow. Find out why it changed. Then enrol it again");
    assert_has(trail.clone(), "or the webhook. Put its maker's CAs in tpm_trust_dir");

    // The server is not needed to see that a maker has been dropped.
    let id = node.id.clone();
    drop(server);
    std::fs::remove_file(site.path("tpm/issuer.pem")).unwrap();
    assert_has(site.admin("-c server.config node list").succeeds(), "untrusted");
    site.admin(&format!("-c server.config node enroll {id} --policy policy.json"))
        .fails_with("unknown CA");
}
