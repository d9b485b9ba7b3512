//! Trust decisions that a site's webhook makes.

use std::sync::mpsc::channel;

use openssl::base64::encode_block;
use serde_json::{Value, json};

use crate::support::node::{Node, ZEROS, distrustful};
use crate::support::peers::require;
use crate::support::process::DEADLINE;
use crate::support::tpm::{Tpm, maker};
use crate::support::webhook::Webhook;
use crate::support::*;

fn approval(id: &Value) -> Value {
    json!({"node_id": id, "decisions": ["EK_CERT_TRUSTED", "EK_BOUND_TO_ID"]})
}

#[test]
fn the_webhook_holds_nothing_up_and_is_asked_until_it_answers_properly() {
    only_procura!("attests no hosts");
    require!(Tpm);
    let (site, tpm, (answers, next_answer)) = (Site::new(), Tpm::start(0), channel());
    let webhook = Webhook::start(None, move |_| next_answer.recv().unwrap_or((500, Value::Null)));
    let server = site.serve(&(distrustful(&site) + &webhook.directive));
    let node = Node::new(server.https(), &tpm).named("vm-1");
    node.register();
    let question = webhook.questions.recv_timeout(DEADLINE).unwrap();
    assert_eq!(question["root_identities"], json!(["ek"]));
    assert_eq!(
        question["ek"]["trust_details"],
        json!(["EK_CERT_RECEIVED", "EK_CERT_NOT_TRUSTED", "EK_NOT_BOUND_TO_ID"])
    );
    assert_eq!(question["ek"]["ekcert"], node.identity()["ekcert"]);
    assert_eq!(question["ak"]["trust_details"], json!(["AK_BOUND_TO_EK"]));

    for answer in [(503, approval(&json!("vm-1"))), (200, approval(&json!("vm-2")))] {
        answers.send(answer).unwrap();
        webhook.questions.recv_timeout(DEADLINE).unwrap();
    }
    site.admin(&format!("node enroll vm-1 --pcr 7={ZEROS}")).fails_with("has yet to answer");
    answers.send((200, approval(&json!("vm-1")))).unwrap();
    eventually("the node is trusted", || site.node("vm-1")["trusted"] == true);
    assert!(server.log().contains("again in 1 s") && server.log().contains("again in 2 s"));
    node.register();
    site.admin(&format!("node enroll vm-1 --pcr 7={ZEROS}")).succeeds();
    assert!(webhook.questions.try_recv().is_err());
}

#[test]
fn a_certificate_from_the_webhook_vouches_only_for_the_tpm_that_it_is_for() {
    only_procura!("attests no hosts");
    require!(Tpm);
    let (site, tpm, other_tpm) = (Site::new(), Tpm::start(0), Tpm::start(1));
    let read = |name| std::fs::read_to_string(maker().join(name)).unwrap();
    let supplied = json!({"ek_cert": encode_block(&tpm.read("rsa.der")), "intermediate_certs": [read("issuer.pem")]});
    let host = Draft::host(&dn("localhost")).signed_by(&site.ca);
    let webhook = Webhook::start(Some(&host), move |question| {
        let decisions =
            if question["node_id"] == "vm-1" { json!(["EK_BOUND_TO_ID"]) } else { json!([]) };
        (200, json!({"node_id": question["node_id"], "decisions": decisions, "ek": supplied}))
    });
    let config = distrustful(&site) + &webhook.directive;
    site.write("tpm/root.pem", read("root.pem"));
    let server = site.serve(&config);

    let [node, impostor] =
        [&tpm, &other_tpm].map(|tpm| Node::new(server.https(), tpm).named("vm-1"));
    let mut identity = impostor.identity();
    identity["ekcert"] =
        json!(identity["ekcert"].as_str().unwrap().to_owned() + &read("issuer.pem"));
    impostor.register_as(&identity);
    eventually("the impostor is refused", || site.node("vm-1")["state"] == "untrusted");
    assert!(site.node("vm-1")["cause"].to_string().contains("for another key"));

    identity = node.identity();
    identity["ekcert"] = Value::Null;
    node.named("vm-2").register_as(&identity);
    node.register_as(&identity);
    eventually("both are decided", || {
        site.node("vm-1")["trusted"] == true && site.node("vm-2")["state"] == "untrusted"
    });
    assert_eq!(site.node("vm-1")["ek_hash"], Node::new(server.https(), &tpm).id);
}

#[test]
fn a_webhook_that_cannot_be_verified_is_not_asked() {
    only_procura!("attests no hosts");
    require!(Tpm);
    let (site, tpm) = (Site::new(), Tpm::start(0));
    assert!(site.fail_to_serve("tpm_webhook http://example.invalid/\n").contains("must be https"));
    let host =
        Draft::host(&dn("localhost")).signed_by(&Draft::authority(&dn("Unknown CA")).self_signed());
    let webhook = Webhook::start(Some(&host), |question| (200, approval(&question["node_id"])));
    let server = site.serve(&(distrustful(&site) + &webhook.directive));
    Node::new(server.https(), &tpm).named("vm-1").register();
    server.await_log("is not trusted: the issuer");
    server.await_log("tpm_webhook will be asked");
    assert!(webhook.questions.try_recv().is_err() && site.node("vm-1")["state"] == "undecided");
}
