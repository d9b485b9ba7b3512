//! What a node's UEFI and IMA logs cost Keylime's push verifier and Procura: a long log, and then increments.

use std::time::Duration;

use openssl::sha::sha256;
use serde_json::{Map, json};

use crate::attestation::{Host, at_rest};
use crate::report::Report;
use crate::support::keylime::Keylime;
use crate::support::node::{Node, trusting};
use crate::support::tpm::{AK, Tpm};
use crate::usage::Usage;
use crate::world::World;

const INCREMENTS: usize = 5;
const INCREMENT_LINES: usize = 10;

pub fn beside_keylime(world: &World, report: &mut Report) {
    let (tpm, theirs, ours) = (Tpm::start(0), world.site(), world.site());
    let lines = world.scaled(100_000);
    let files: Vec<_> = (0..lines + INCREMENTS * INCREMENT_LINES)
        .map(|number| (format!("/usr/lib64/library-{number}.so"), "text"))
        .collect();
    let (first, later) = files.split_at(lines);
    let uefi_log = Some(tpm.boot(true, "a boot loader"));
    let digests: Map<_, _> = files
        .iter()
        .map(|(path, text)| (path.clone(), json!([hex::encode(sha256(text.as_bytes()))])))
        .collect();
    let policy = json!({
        "meta": {"version": 1, "generator": 2},
        "release": 0,
        "digests": digests,
        "excludes": [],
        "keyrings": {},
        "ima": {"ignored_keyrings": [], "log_hash_alg": "sha1", "dm_policy": null},
        "ima-buf": {},
        "verification-keys": "",
    });

    let config = trusting(&ours) + "attestation_interval 1\ntpm_token_lifetime 3600\n";
    let (keylime, procura) = (Keylime::start(&theirs), world.procura_with(&ours, &config));
    let nodes = [keylime.verifier.clone(), procura.https()].map(|curl| Node {
        uefi_log: uefi_log.clone(),
        ..Node::new(curl.header("Content-Type", "application/vnd.api+json"), &tpm)
    });
    let id = nodes[0].id.clone();
    tpm.run("tpm2_pcrread sha256:7 -o seven");
    keylime.enroll(&id, &nodes[0].public(AK), &hex::encode(tpm.read("seven")), Some(&policy), true);
    nodes[1].register();
    ours.enroll(&id, &policy);
    let mut converted: serde_json::Value =
        serde_json::from_str(&ours.admin(&format!("node policy {id}")).succeeds()).unwrap();
    converted["uefi"] = json!({"secure_boot": true});
    ours.enroll(&id, &converted);

    let usages = [Usage::of_process(keylime.verifier_process()), Usage::of(&procura)];
    let mut log = String::new();
    let mut attest = |files: &[(String, &str)]| {
        log += &tpm.measure_files(files);
        let costs = [0, 1].map(|side| {
            let node = Node { ima_log: Some(log.clone()), ..nodes[side].clone() };
            let host = Host::new([&theirs, &ours][side], node.clone());
            let before = at_rest(usages[side]);
            // Procura asks for the log in portions.
            while host.attest_with(|demand| node.evidence(demand)) && side == 1 {}
            at_rest(usages[side]) - before
        });
        assert_eq!(keylime.evaluation(&id, "latest"), "pass");
        assert!(["good", "stale"].contains(&ours.node(&id)["state"].as_str().unwrap()));
        costs
    };
    let millis = |cpu: Duration| cpu.as_secs_f64() * 1e3;
    let whole = attest(first).map(millis);
    report.compare(&format!("Both logs, with {lines} IMA lines, beside Keylime"), "ms", whole);
    let costs: Vec<_> = later.chunks(INCREMENT_LINES).map(attest).collect();
    let mean =
        [0, 1].map(|side| millis(costs.iter().map(|each| each[side]).sum()) / INCREMENTS as f64);
    report.compare("The same node with 10 more lines, beside Keylime", "ms", mean);
    let sum = [0, 1].map(|side| whole[side] + mean[side] * INCREMENTS as f64);
    report.compare("That log and five such increments together", "ms", sum);
}
