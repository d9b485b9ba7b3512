//! A draw over HTTPS by a certificate, and by an access token. Each is on a new connection.

use std::io::{BufReader, Write};
use std::net::SocketAddr;

use serde_json::json;

use crate::caller::Caller;
use crate::load::{Pace, measure};
use crate::report::Report;
use crate::support::Request;
use crate::support::https::{HTTPS, csr};
use crate::support::issuer::Issuer;
use crate::support::webhook::read_message;
use crate::world::World;

pub fn beside_certificates(world: &World, report: &mut Report) {
    let sites = [(); 3].map(|()| world.site());
    let issuer = Issuer::start(&sites[0], "lab", "");
    let lines = format!("{HTTPS}{}trusted_retrievers \"GROUP:*\"\n", issuer.directives("lab"));
    let servers = sites.each_ref().map(|site| world.procura_with(site, &lines));
    let upload =
        Request::put("u").passphrase("").with("RETRIEVER_TRUSTED", "*/CN=portal|GROUP:lab/lab/ops");
    servers.iter().for_each(|server| world.owner.put(server.address, upload.clone()));

    let (anonymous, body) =
        (Caller::anonymous(), json!({"username": "u", "csr": csr()}).to_string());
    let bearer =
        |algorithm| (&anonymous, format!("Authorization: Bearer {}\r\n", issuer.token(algorithm)));
    let proofs = [(&world.portal, String::new()), bearer("RS256"), bearer("ES256")];
    let ports = servers.each_ref().map(|server| (server.address, server.https().port));
    let draw = |server: SocketAddr, _| {
        let place = ports.iter().position(|(address, _)| *address == server).unwrap();
        let (caller, header) = &proofs[place];
        let mut stream = caller.stream((server.ip(), ports[place].1).into()).unwrap();
        let head = format!(
            "POST /api/v1/proxies HTTP/1.1\r\nHost: localhost\r\n{header}Content-Length: {}",
            body.len()
        );
        stream.write_all(format!("{head}\r\n\r\n{body}").as_bytes()).unwrap();
        let (line, reply) = read_message(&mut BufReader::new(stream)).unwrap();
        assert!(line.contains(" 200 "), "{reply}");
    };
    let [certificate, rsa, ecdsa] =
        measure(&servers, [world.scaled(2000); 3], Pace::Saturating, draw)
            .map(|sample| sample.cpu());
    report.compare("A draw by an RS256 token, beside one by certificate", "ms", [certificate, rsa]);
    report.compare(
        "A draw by an ES256 token, beside one by certificate",
        "ms",
        [certificate, ecdsa],
    );
}
