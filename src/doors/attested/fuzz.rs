//! What must hold for any registration, token, policy or answer from the webhook.

use serde_json::json;

use super::registrar::applicants::Applicant;
use super::registrar::trust::Trust;
use super::registrar::webhook::WebhookAnswer;
use super::verifier::session::parse_token;
use super::{Bytes, NodeId, NodePolicy, TpmIdentity};
use crate::base::fuzz_harness::{Parser, accepted, seeds};
use crate::tpm::fuzz::{AK, EK};

const POLICY: &str = r#"{
    "pcrs": {"7": ["0x0000000000000000000000000000000000000000000000000000000000000001"]},
    "uefi": {"secure_boot": true, "forbidden": [], "allowed":
        {"4": ["0000000000000000000000000000000000000000000000000000000000000002"]}},
    "ima": {"allowed": {"/a": ["md5:0123456789abcdef0123456789abcdef"]}, "excluded": ["/var/"]}
}"#;
const KEYLIME_POLICY: &str =
    r#"{"digests": {"/a": ["0123456789abcdef0123456789abcdef"]}, "excludes": ["/tmp/.*"]}"#;

pub const PARSERS: &[Parser] = &[
    Parser { name: "registration", seeds: || seeds([registration()]), check: identity },
    Parser {
        name: "policy",
        seeds: || seeds([POLICY, KEYLIME_POLICY, "0123456789abcdef0123456789abcdef  /a\n"]),
        check: policy,
    },
    Parser {
        name: "node_token",
        seeds: || seeds([format!("0193e5b0-0000-7000-8000-000000000000.{}6E", "AB".repeat(32))]),
        check: token,
    },
    Parser {
        name: "webhook_answer",
        seeds: || {
            seeds([
                r#"{"node_id":"n","decisions":["EK_BOUND_TO_ID","EK_CERT_TRUSTED"],"ek":{"ek_cert":null}}"#,
            ])
        },
        check: answer,
    },
];

fn registration() -> String {
    json!({ "ek_tpm": Bytes(EK.into()), "aik_tpm": Bytes(AK.into()), "ekcert": "emulator" })
        .to_string()
}

fn applicant(json: &[u8]) -> Option<Applicant> {
    let (id, identity): (NodeId, TpmIdentity) =
        ("n".parse().ok()?, serde_json::from_slice(json).ok()?);
    let trust = Trust::decide(None, &id, &identity.ek_tpm, &identity.check(&id).ok()?, None);
    Some(Applicant::new(id, identity, None, trust))
}

/// With nothing to trust, nobody is trusted.
fn identity(input: &[u8]) -> Option<()> {
    assert!(applicant(input)?.trust.shortfall().is_some());
    Some(())
}

fn policy(input: &[u8]) -> Option<()> {
    let policy = accepted(NodePolicy::from_file(input))?;
    accepted(policy.check())?;
    assert_eq!(NodePolicy::parse(&serde_json::to_vec(&policy).ok()?).as_ref(), Ok(&policy));
    Some(())
}

fn token(input: &[u8]) -> Option<()> {
    let text = str::from_utf8(input).ok()?;
    let (_, secret, id) = parse_token(text)?;
    assert!(text.to_uppercase().ends_with(&format!(
        "{}{}",
        *secret.text(),
        hex::encode_upper(&id)
    )));
    Some(())
}

fn answer(input: &[u8]) -> Option<()> {
    let trust = WebhookAnswer::parse(input)
        .ok()?
        .apply(&applicant(registration().as_bytes())?, None)
        .ok()?;
    let said = serde_json::from_slice::<serde_json::Value>(input).ok()?.to_string();
    assert!(
        trust.shortfall().is_some()
            || said.contains("EK_CERT_TRUSTED") && said.contains("EK_BOUND_TO_ID")
    );
    Some(())
}
