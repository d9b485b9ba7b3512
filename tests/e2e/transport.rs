//! TLS versions, address families, and how connections begin and end.

use std::io::Write;
use std::net::TcpStream;

use openssl::hash::MessageDigest;
use openssl::ssl::SslVersion;

use crate::support::peers::require;
use crate::support::wire::certificate_request;
use crate::support::*;

fn round_trip(server: &Server, version: SslVersion) {
    let user = server.site.user("owner");
    let owner = server.client(&user.proxy(Proxy::Full)).tls(version);
    let connection = owner.handshake().unwrap();
    assert_eq!(connection.tls().version2(), Some(version));
    owner.put(Request::put("u")).unwrap();
    let proxy = server.anonymous().tls(version).get(Request::get("u"));
    proxy.unwrap().assert_proxy_of(&user, &server.site.ca);
}

#[test]
fn tls_1_2_and_1_3_work_over_ipv4() {
    let site = Site::new();
    let server = site.serve(OPEN);
    round_trip(&server, SslVersion::TLS1_2);
    round_trip(&server, SslVersion::TLS1_3);
}

#[test]
fn tls_1_2_and_1_3_work_over_ipv6() {
    require!(Ipv6);
    let site = Site::new();
    site.configure(OPEN);
    let server = Server::start(&site, "::1").unwrap();
    assert!(server.address.is_ipv6());
    round_trip(&server, SslVersion::TLS1_2);
    round_trip(&server, SslVersion::TLS1_3);
}

#[test]
fn tls_1_1_is_refused() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let old = server.anonymous().tls(SslVersion::TLS1_1);
    assert!(old.handshake().is_err());
}

#[test]
fn tls_max_version_caps_the_protocol() {
    only_procura!("has no such directive");
    let site = Site::new();
    let server = site.serve(&format!("{OPEN}tls_max_version 1.2\n"));
    let connection = server.anonymous().handshake().unwrap();
    assert_eq!(connection.tls().version2(), Some(SslVersion::TLS1_2));
    let newest = server.anonymous().tls(SslVersion::TLS1_3);
    assert!(newest.handshake().is_err());
}

#[test]
fn the_server_sends_its_ca_so_that_clients_can_bootstrap() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let connection = server.anonymous().handshake().unwrap();
    let chain = connection.tls().peer_cert_chain().unwrap();
    assert_eq!(chain.iter().last().unwrap().to_owned(), site.ca.cert);
}

#[test]
fn each_message_is_one_record_and_then_the_server_closes() {
    const OK: &[u8] = b"VERSION=MYPROXYv2\nRESPONSE=0\n\0";
    let site = Site::new();
    let server = site.serve(OPEN);
    server.caller("owner").put(Request::put("u")).unwrap();

    let mut connection = server.anonymous().connect().unwrap();
    connection.send(Request::get("u").bytes()).unwrap();
    assert_eq!(connection.record().unwrap(), OK);
    let request = certificate_request(&keys::spare(), MessageDigest::sha256());
    connection.send(request).unwrap();
    let chain = connection.record().unwrap();
    assert_eq!(chain[0], 3, "the new proxy, the stored one and the user");
    assert_eq!(connection.record().unwrap(), OK);
    assert!(connection.record().is_err());
}

#[test]
fn after_trust_roots_the_server_closes_without_close_notify() {
    let site = Site::new();
    let server = site.serve(&(site.cert_dir_directive() + OPEN));
    let (connection, _) = server.anonymous().begin(&Request::trust_roots()).unwrap();
    assert!(!connection.closes_cleanly());
}

#[test]
fn clients_that_stall_or_hang_up_at_any_point_do_not_disturb_others() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let owner = server.caller("owner");
    owner.put(Request::put("u")).unwrap();
    let before = owner.ask(Request::info("u")).unwrap();

    let mut not_tls = TcpStream::connect(server.address).unwrap();
    not_tls.write_all(b"GET / HTTP/1.1\r\n\r\n").unwrap();
    let stalled = (
        not_tls,
        TcpStream::connect(server.address).unwrap(),
        owner.handshake().unwrap(),
        owner.connect().unwrap(),
        owner.begin(&Request::get("u")).unwrap(),
        owner.begin(&Request::store("u")).unwrap(),
        owner.begin_put(&Request::put("u")).unwrap(),
    );
    owner.get(Request::get("u")).unwrap();
    drop(stalled);
    owner.get(Request::get("u")).unwrap();
    assert_eq!(owner.ask(Request::info("u")).unwrap(), before);
}

#[test]
fn a_cheap_group_is_asked_for_and_a_costly_one_still_taken() {
    only_procura!("takes the client's first");
    peers::require!(OpenSsl);
    let site = Site::new();
    let server = site.serve(OPEN);
    for (offered, agreed) in
        [("P-384:P-521:P-256:X25519", "Temp Key: X25519"), ("P-384", "secp384r1")]
    {
        let output = site
            .shell(&format!("openssl s_client -connect {} -groups {offered}", server.address), "");
        assert!(output.output().contains(agreed), "{}", output.output());
    }
}

#[test]
fn a_client_with_too_old_a_version_is_logged_once() {
    only_procura!("logs each");
    crate::support::peers::require!(OpenSsl);
    let site = Site::new();
    let server = site.serve(OPEN);
    for _ in 0..3 {
        let line =
            format!("openssl s_client -tls1 -cipher ALL@SECLEVEL=0 -connect {}", server.address);
        site.shell(&line, "").fails_with("protocol version");
    }
    server.await_log("from 127.0.0.1 refused: its TLS version");
    assert_eq!(server.log().matches("TLS version").count(), 1);
}
