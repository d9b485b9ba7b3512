//! Endorsement certificates as makers ship them.

use openssl::base64::encode_block;
use serde_json::json;

use super::certificate;
use crate::support::node::{Node, distrustful};
use crate::support::peers::require;
use crate::support::tpm::RSA_EK;
use crate::support::tpm::Tpm;
use crate::support::*;

#[test]
fn googles_encryption_keys_count_and_its_signing_keys_do_not() {
    only_procura!("attests no hosts");
    require!(Tpm);
    let (site, tpm) = (Site::new(), Tpm::start(0));
    let (config, ca) = (distrustful(&site), Draft::authority(&dn("Cloud CA")).self_signed());
    site.write("tpm/cloud.crt", [ca.cert.to_der().unwrap(), b"\n".into()].concat());
    let server = site.serve(&config);
    let (node, mark) = (Node::new(server.https(), &tpm), "1.3.6.1.4.1.11129.2.1.21=DER:3000\n");
    for (mark, usage, is_trusted) in [
        (mark, "digitalSignature", false),
        (mark, "digitalSignature,keyEncipherment", false),
        ("", "keyEncipherment", false),
        (mark, "keyEncipherment", true),
    ] {
        let (mut identity, extensions) =
            (node.identity(), format!("{mark}keyUsage=critical,{usage}"));
        identity["ekcert"] = json!(certificate(&site, &ca, &tpm.key(RSA_EK), "/CN=1", &extensions));
        node.register_as(&identity);
        assert_eq!(site.node(&node.id)["trusted"], is_trusted, "{extensions}");
    }
}

#[test]
fn padding_and_a_wrapper_around_der_are_ignored() {
    only_procura!("attests no hosts");
    require!(Tpm);
    let (site, tpm) = (Site::new(), Tpm::start(0));
    let (config, der) = (distrustful(&site), tpm.read("rsa.der"));
    let wrapped = [&[0x10, 1, 0, 4, 0, 0x10, 2][..], &der, &[0; 9]].concat();
    site.write("tpm/this-one", &wrapped);
    let server = site.serve(&config);
    let node = Node::new(server.https(), &tpm);
    let with = |stored: &[u8]| {
        let mut identity = node.identity();
        identity["ekcert"] = json!(encode_block(stored));
        identity
    };
    for stored in [[&der[..], &[0xFF; 500]].concat(), wrapped] {
        node.register_as(&with(&stored));
        assert_eq!(site.node(&node.id)["trusted"], true);
        site.admin(&format!("node remove {}", node.id)).succeeds();
    }
    node.ask_registrar("POST", &with(&der[..der.len() - 1])).is(400);
}
