//! Authorisation by X.509 challenge.

use crate::support::outcome::Failure;
use crate::support::wire::{Connection, Method};
use crate::support::*;

fn renewable() -> Request {
    Request::put("u").passphrase("").with("RENEWER", "*")
}

fn renew() -> Request {
    Request::get("u").passphrase("")
}

fn challenged(client: &Client) -> (Connection, String) {
    let mut connection = client.connect().unwrap();
    match connection.exchange(renew().bytes()) {
        Err(Failure::Challenged(offer)) => {
            (connection, Method::Sha256.challenge(&offer).to_owned())
        }
        other => panic!("expected a challenge, got {other:?}"),
    }
}

#[test]
fn either_method_renews_for_the_credentials_own_identity_and_no_other() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let owner = site.user("owner");
    server.client(&owner).put(renewable()).unwrap();

    for method in [Method::Sha1, Method::Sha256] {
        let attempt = |user: &Credential| {
            let robot = server.caller("robot");
            robot.proving_by(method, &user.proxy(Proxy::Full)).get(renew())
        };
        attempt(&owner).unwrap().assert_proxy_of(&owner, &site.ca);
        attempt(&site.user("other")).refused();
    }
}

#[test]
fn an_ec_key_can_answer_the_challenge() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let owner = site.user("owner");
    server.client(&owner).put(renewable()).unwrap();
    let prover = Draft::proxy(&owner, Proxy::Full).key(keys::ec());
    let robot = server.caller("robot").proving(&prover.signed_by(&owner));
    robot.get(renew()).unwrap().assert_proxy_of(&owner, &site.ca);
}

#[test]
fn the_identity_to_prove_is_the_stored_certificates_and_not_the_uploaders() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let (portal, user) = (site.user("portal"), site.user("user"));
    server.client(&portal).put_from(renewable(), &user).unwrap();
    server.caller("robot").proving(&user).get(renew()).unwrap();
    server.caller("robot").proving(&portal).get(renew()).refused();
}

#[test]
fn an_answer_cannot_be_replayed() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let owner = site.user("owner");
    server.client(&owner).put(renewable()).unwrap();
    let robot = server.caller("robot");

    let (mut first, challenge) = challenged(&robot);
    assert!(hex::decode(&challenge).unwrap().len() >= 16);
    let answer = Method::Sha256.answer(&challenge, &owner);
    first.exchange(&answer).unwrap();
    challenged(&robot).0.exchange(&answer).refused();
}

#[test]
fn an_answer_needs_the_key_and_not_just_the_chain() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let owner = site.user("owner");
    server.client(&owner).put(renewable()).unwrap();
    let keyless = Credential::new(owner.chain(), keys::spare());
    server.caller("robot").proving(&keyless).get(renew()).refused();
}

#[test]
fn a_malformed_answer_gets_an_error() {
    only_procura!("makes no promise about malformed input");
    let site = Site::new();
    let server = site.serve(OPEN);
    server.caller("owner").put(renewable()).unwrap();
    let unknown_method = b"\x09\0\0\0\0\0\0\x01s\0".as_slice();
    let huge_signature = b"\x04\0\0\0\xff\xff\xff\xffs";
    let no_certificates = b"\x04\0\0\0\0\0\0\x01s\0";
    let bad_der = b"\x04\0\0\0\0\0\0\x01s\x01\x30\x03abc";
    for answer in [unknown_method, huge_signature, no_certificates, bad_der] {
        let (mut connection, _) = challenged(&server.caller("robot"));
        connection.exchange(answer).refused_for("");
    }
}

#[test]
fn an_identity_renews_itself_only_with_allow_self_authorization() {
    let attempt = |config: &str| {
        let site = Site::new();
        let server = site.serve(config);
        let owner = site.user("owner");
        server.client(&owner).put(renewable()).unwrap();
        let proxy = owner.proxy(Proxy::Full);
        server.client(&proxy).proving(&proxy).get(renew())
    };
    attempt(OPEN).refused_for("self-authz not allowed");
    attempt(&format!("{OPEN}allow_self_authorization true\n")).unwrap();
}

#[test]
fn hiding_the_client_certificate_does_not_get_round_self_authorization() {
    only_procura!("compares only the name on the connection");
    let site = Site::new();
    let server = site.serve(OPEN);
    let owner = site.user("owner");
    server.client(&owner).put(renewable()).unwrap();
    let outcome = server.anonymous().proving(&owner).get(renew());
    outcome.refused_for("self-authz not allowed");
}

#[test]
fn an_independent_proxy_does_not_get_round_self_authorization() {
    only_procura!("compares only the name on the connection");
    let site = Site::new();
    let server = site.serve(OPEN);
    let owner = site.user("owner");
    server.client(&owner).put(renewable()).unwrap();
    let stolen = owner.proxy(Proxy::Full);
    let thief = server.client(&stolen.proxy(Proxy::Independent));
    thief.proving(&stolen).get(renew()).refused_for("self-authz not allowed");
}

#[test]
fn a_limited_proxy_in_the_challenge_gets_a_limited_proxy() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let owner = site.user("owner");
    server.client(&owner).put(renewable()).unwrap();
    for kind in [Proxy::Full, Proxy::Limited] {
        let robot = server.caller("robot").proving(&owner.proxy(kind));
        assert_eq!(robot.get(renew()).unwrap().proxy_kind(), kind);
    }
}

#[test]
fn an_independent_proxy_cannot_answer_for_its_issuer() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let owner = site.user("owner");
    server.client(&owner).put(renewable()).unwrap();
    let independent = owner.proxy(Proxy::Independent);
    for prover in [&independent, &independent.proxy(Proxy::Full)] {
        server.caller("robot").proving(prover).get(renew()).refused();
    }
}
