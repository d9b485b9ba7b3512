//! Which TPMs are trusted, how they are bound to an id, and who can change that.

use openssl::base64::encode_block;
use openssl::sha::sha256;
use serde_json::json;

use super::{IAK, MAKE_IAK, MARKED_AS_IAK, certificate};
use crate::support::https::HTTPS;
use crate::support::node::{Node, ZEROS, distrustful, grant, trusting};
use crate::support::peers::require;
use crate::support::tpm::{AK, ECC_EK, RSA_EK, Tpm, maker};
use crate::support::*;

fn enroll(site: &Site, node: &Node) -> process::Finished {
    site.admin(&format!("node enroll {} --pcr 7={ZEROS}", node.id))
}

#[test]
fn only_a_tpm_that_is_trusted_and_bound_can_be_enrolled() {
    only_procura!("attests no hosts");
    require!(Tpm);
    let (site, tpm, other_tpm) = (Site::new(), Tpm::start(0), Tpm::start(1));
    let server = site.serve(&format!("{OPEN}{HTTPS}"));
    let node = Node::new(server.https(), &tpm);
    assert!(
        node.ask_registrar("POST", &node.identity()).is(404)["status"]
            .to_string()
            .contains("tpm_trust_dir")
    );
    server.stop();

    let server = site.serve(&distrustful(&site));
    assert_eq!(server.https().get("/version").is(200)["results"]["current_version"], "2.6");
    let (node, other) = (Node::new(server.https(), &tpm), Node::new(server.https(), &other_tpm));
    node.ask_registrar("POST", &node.identity()).is(200);
    enroll(&site, &node).fails_with("no node has registered");
    for each in [&node, &other, &node.named("by-any-name")] {
        each.register();
        enroll(&site, each).fails_with("unknown CA");
    }
    assert_eq!(
        site.node(&node.id)["trust_details"],
        json!(["EK_CERT_RECEIVED", "EK_CERT_NOT_TRUSTED", "EK_BOUND_TO_ID"])
    );

    site.write("tpm/this-one.der", tpm.read("rsa.der"));
    eventually("its own certificate is trusted", || site.node(&node.id)["trusted"] == true);
    enroll(&site, &node).succeeds();
    enroll(&site, &other).fails_with("unknown CA");
    trusting(&site);
    eventually("its maker is trusted", || site.node(&other.id)["trusted"] == true);
    enroll(&site, &node.named("by-any-name")).fails_with("not bound to its id");
}

#[test]
fn dropping_a_maker_shuts_its_nodes_out_until_it_is_trusted_again() {
    only_procura!("attests no hosts");
    require!(Tpm);
    let (site, tpm) = (Site::new(), Tpm::start(0));
    let server = site.serve(&(trusting(&site) + "attestation_interval 1\n"));
    let node = Node::new(server.https(), &tpm);
    grant(&server, &node.id);
    node.register();
    enroll(&site, &node).succeeds();
    let node = node.authenticated();
    node.attest();

    std::fs::remove_file(site.path("tpm/issuer.pem")).unwrap();
    eventually("it gets no nonce", || node.offer().status == 403);
    node.draw().fails(403, "no longer trusted");
    assert!(site.node(&node.id)["cause"].to_string().contains("unknown CA"));

    trusting(&site);
    eventually("it gets a nonce", || node.offer().status == 201);
    node.attest();
    node.draw().is(200);
}

#[test]
fn ecc_keys_and_pss_signatures_serve_too() {
    only_procura!("attests no hosts");
    require!(Tpm);
    let (site, tpm) = (Site::new(), Tpm::start(0));
    let server = site.serve(&trusting(&site));
    tpm.run(MAKE_IAK);
    tpm.run(
        "tpm2_createak -C 0x81010001 -c pss.ctx -G rsa -g sha384 -s rsapss
        tpm2_evictcontrol -c pss.ctx 0x81020001; tpm2_flushcontext -t",
    );
    let node = Node { id: tpm.id(ECC_EK), ek: ECC_EK, ak: IAK, ..Node::new(server.https(), &tpm) };
    grant(&server, &node.id);
    node.register();
    enroll(&site, &node).succeeds();
    let first = node.authenticated();
    first.attest();
    first.draw().is(200);

    // The same TPM may change its key. It stays enrolled, and must prove itself anew.
    let rekeyed = Node { ak: IAK + 1, ..node };
    rekeyed.register();
    first.draw().is(401);
    rekeyed.authenticated().draw().is(403);
}

#[test]
fn unfit_keys_and_certificates_of_other_keys_are_refused() {
    only_procura!("attests no hosts");
    require!(Tpm);
    let (site, tpm, other_tpm) = (Site::new(), Tpm::start(0), Tpm::start(1));
    let server = site.serve(&trusting(&site));
    let node = Node::new(server.https(), &tpm);
    tpm.run(
        "tpm2_createprimary -G ecc256:ecdsa-sha256 -a 'fixedtpm|fixedparent|sensitivedataorigin|userwithauth|sign' -c k.ctx
        tpm2_readpublic -c k.ctx -o unrestricted.pub; tpm2_flushcontext -t",
    );
    for (field, value, words) in [
        (
            "aik_tpm",
            json!(encode_block(&tpm.read("unrestricted.pub"))),
            "lacks the attribute restricted",
        ),
        ("ek_tpm", json!(node.public(AK)), "endorsement key is unfit"),
        ("ekcert", json!(encode_block(&other_tpm.read("rsa.der"))), "not for the key"),
        ("ekcert", json!("-"), "no certificate"),
        ("aik_tpm", json!("AAE="), "cut short"),
    ] {
        let mut identity = node.identity();
        identity[field] = value;
        let status = node.ask_registrar("POST", &identity).is(400)["status"].to_string();
        assert!(status.contains(words), "{status}");
    }
    node.named("a*b").ask_registrar("POST", &node.identity()).is(400);

    // A key that a trusted CA certified for something else is no TPM's, and nor is a revoked one.
    let ca = Draft::authority(&dn("Device CA")).self_signed();
    site.write("tpm/device-ca.pem", ca.cert_pem());
    let mut identity = node.identity();
    identity["ekcert"] =
        json!(certificate(&site, &ca, &tpm.key(RSA_EK), "/CN=x", "extendedKeyUsage=clientAuth"));
    node.register_as(&identity);
    enroll(&site, &node).fails_with("not marked as an endorsement key's");
    let marked =
        certificate(&site, &ca, &tpm.key(RSA_EK), "/CN=x", "extendedKeyUsage=2.23.133.8.1");
    let revoked = Credential::new(
        openssl::x509::X509::stack_from_pem(marked.as_bytes()).unwrap(),
        keys::spare(),
    );
    trust_dir::TrustDir { path: site.path("tpm") }.revoke(&ca, &[&revoked]);
    identity["ekcert"] = json!(marked);
    node.register_as(&identity);
    enroll(&site, &node).fails_with("was revoked");
}

#[test]
fn nobody_can_delete_replace_or_squat_on_a_registration() {
    only_procura!("attests no hosts");
    require!(Tpm);
    let (site, tpm, other_tpm) = (Site::new(), Tpm::start(0), Tpm::start(1));
    let server = site.serve(&trusting(&site));
    let node = Node::new(server.https(), &tpm);
    let rival = Node::new(server.https(), &other_tpm).named(&node.id);
    rival.register();
    enroll(&site, &node).fails_with("not bound");
    rival.named("unbound").register();
    node.named("unbound").ask_registrar("POST", &node.identity()).is(403);

    let answer = node.answer(&node.ask_registrar("POST", &node.identity()));
    let rivals_answer = rival.answer(&rival.ask_registrar("POST", &rival.identity()));
    rival.ask_registrar("PUT", &json!({"auth_tag": "00"})).is(400);
    rival.named("other").ask_registrar("PUT", &answer).is(400);
    node.ask_registrar("PUT", &answer).is(200);
    node.ask_registrar("PUT", &answer).is(400);
    enroll(&site, &node).succeeds();
    let node = node.authenticated();

    rival.ask_registrar("PUT", &rivals_answer).is(200);
    rival.ask_registrar("POST", &rival.identity()).is(403);
    rival.ask_registrar("DELETE", &json!({})).is(405);
    // The node's public parts get a credential, but it is for the node's TPM.
    let mut borrowed = node.identity();
    borrowed["aik_tpm"] = json!(rival.public(AK));
    rival.ask_registrar("POST", &borrowed).is(200);
    rival.ask_registrar("PUT", &json!({"auth_tag": "00"})).is(400);
    node.attest();
    assert_eq!(site.node(&node.id)["state"], "good");
}

#[test]
fn an_iak_with_the_devices_serial_binds_and_vouches_for_the_attestation_key() {
    only_procura!("attests no hosts");
    require!(Tpm);
    let (site, tpm) = (Site::new(), Tpm::start(0));
    let server = site.serve(&distrustful(&site));
    let ca = Draft::authority(&dn("Device CA")).self_signed();
    site.write("tpm/device-ca.pem", ca.cert_pem());
    tpm.run(MAKE_IAK);
    let node = Node::new(server.https(), &tpm).named("SN-1");
    let identity = |iak_serial: &str, extension: &str, certified_for: &str| {
        let [message, signature] = tpm.certify(AK, IAK, &sha256(certified_for.as_bytes()));
        let certify = |handle, serial: &str, extension| {
            certificate(&site, &ca, &tpm.key(handle), &format!("/serialNumber={serial}"), extension)
        };
        json!({
            "ek_tpm": node.identity()["ek_tpm"],
            "aik_tpm": node.public(AK),
            "iak_tpm": node.public(IAK),
            "iak_cert": certify(IAK, iak_serial, extension),
            "iak_attest": encode_block(&message),
            "iak_sign": encode_block(&signature),
            "idevid_tpm": node.public(ECC_EK),
            "idevid_cert": certify(ECC_EK, "SN-1", "keyUsage=digitalSignature"),
        })
    };
    node.ask_registrar("POST", &identity("SN-1", MARKED_AS_IAK, "SN-2")).is(400);
    node.register_as(&identity("SN-2", MARKED_AS_IAK, "SN-1"));
    enroll(&site, &node).fails_with("not bound");
    node.register_as(&identity("SN-1", "keyUsage=digitalSignature", "SN-1"));
    enroll(&site, &node).fails_with("not trusted");
    node.register_as(&identity("SN-1", MARKED_AS_IAK, "SN-1"));
    enroll(&site, &node).succeeds();
}

#[test]
fn a_client_certificate_binds_its_name_and_authenticates_but_draws_nothing() {
    only_procura!("attests no hosts");
    require!(Tpm);
    let (site, tpm) = (Site::new(), Tpm::start(0));
    let server = site.serve(&distrustful(&site));
    let ca = Draft::authority(&dn("Device CA")).self_signed();
    site.write("tpm/device-ca.pem", ca.cert_pem());
    let plain = Node::new(server.https(), &tpm).named("worker7");
    let holding =
        |credential: &Credential| Node { curl: plain.curl.holding(credential), ..plain.clone() };
    let [node, misnamed] =
        ["worker7", "worker8"].map(|name| holding(&Draft::user(&dn(name)).signed_by(&ca)));
    let of_the_grid = holding(&site.user("worker7"));

    node.register();
    enroll(&site, &node).fails_with("endorsement key is not trusted");
    for each in [&misnamed, &of_the_grid] {
        each.register();
        enroll(&site, each).fails_with("not bound");
    }
    site.write("tpm/maker.pem", std::fs::read(maker().join("issuer.pem")).unwrap());
    node.register();
    enroll(&site, &node).succeeds();

    grant(&server, &node.id);
    misnamed.offer().is(401);
    of_the_grid.offer().is(401);
    node.attest();
    node.draw().is(403);
    let bearer = plain.authenticated();
    bearer.draw().is(200);

    crate::bans::ban(&site, &dn("worker7"));
    node.ask_registrar("POST", &node.identity()).is(403);
    assert_eq!(node.offer().is(403)["errors"][0]["code"], "banned");
    bearer.draw().is(200);
    crate::bans::ban(&site, "TPM:worker7");
    assert_eq!(bearer.draw().is(403)["error"], "banned");
    assert_eq!(bearer.offer().is(403)["errors"][0]["code"], "banned");
}
