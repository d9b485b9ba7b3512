//! The HTTPS API, with `curl` and `openssl` as the client.

use std::io::{Read, Write};
use std::net::Ipv4Addr;

use openssl::x509::X509Req;
use serde_json::{Value, json};

use crate::support::https::{Curl, HTTPS, Response};
use crate::support::peers::require;
use crate::support::*;

const LIST: &str = "/api/v1/credentials?username=u";

fn with_passphrase(passphrase: &str) -> Value {
    json!({"username": "u", "passphrase": passphrase})
}

/// The answer to the first step, signed by `source`.
fn signed(begun: &Value, source: &Credential) -> Value {
    let key =
        X509Req::from_pem(begun["csr"].as_str().unwrap().as_bytes()).unwrap().public_key().unwrap();
    let chain = Draft::proxy(source, Proxy::Full).certify(&key, source);
    let pem: Vec<u8> = chain.iter().flat_map(|each| each.to_pem().unwrap()).collect();
    json!({"delegation": begun["delegation"], "chain": String::from_utf8(pem).unwrap()})
}

fn finish(client: &Curl, signed: &Value) -> Response {
    client.json("POST", "/api/v1/credentials", signed)
}

#[test]
fn the_manuals_commands_upload_a_credential_and_draw_a_proxy() {
    only_procura!("has no HTTPS");
    require!(Curl);
    let site = Site::new();
    let server = site.serve(&format!("{OPEN}{HTTPS}"));
    let owner = site.user("owner");
    site.write("usercert.pem", owner.cert_pem());
    site.write("userkey.pem", owner.key_pem(""));
    let manual = include_str!("../../docs/reference/https.md");
    let blocks: Vec<_> =
        manual.split("```sh\n").skip(1).map(|rest| rest.split("```").next().unwrap()).collect();
    let mut shell = site.command("sh");
    shell
        .env("SERVER", format!("https://localhost:{}", server.https().port))
        .env("PASSPHRASE", PASSPHRASE);
    process::run(shell.args(["-ec", &[blocks[1], blocks[0]].concat()]), "").succeeds();

    let proxy = Credential::from_pem(&std::fs::read(site.path("proxy.pem")).unwrap(), "");
    proxy.assert_proxy_of(&owner, &site.ca);
    proxy.assert_lasts(HOUR);
    server.anonymous().get(Request::get("owner")).unwrap();
}

#[test]
fn a_proxy_needs_the_same_proof_as_on_the_myproxy_port() {
    only_procura!("has no HTTPS");
    require!(Curl);
    let site = Site::new();
    let server = site.serve(&format!("{OPEN}{HTTPS}max_wrong_passphrases 2\n"));
    let (owner, curl) = (site.user("owner"), server.https());
    let uploader = server.client(&owner);
    uploader.put(Request::put("u")).unwrap();
    uploader
        .put(Request::put("robots").passphrase("").with("RETRIEVER_TRUSTED", "*/CN=robot"))
        .unwrap();
    uploader.put(Request::put("renewed").passphrase("").with("RENEWER", "*")).unwrap();
    let (robot, for_robots) = (site.user("robot"), json!({"username": "robots"}));

    curl.draw(with_passphrase(PASSPHRASE)).proxy().assert_proxy_of(&owner, &site.ca);
    curl.holding(&robot.proxy(Proxy::Full)).draw(for_robots.clone()).proxy();
    let limited = curl.holding(&robot.proxy(Proxy::Limited)).draw(for_robots.clone());
    assert_eq!(
        (limited.proxy().proxy_kind(), &limited.is(200)["limited"]),
        (Proxy::Limited, &json!(true))
    );

    curl.draw(for_robots.clone()).fails(403, "not authorized");
    curl.holding(&site.user("other")).draw(for_robots.clone()).fails(403, "not authorized");
    let stranger =
        Draft::user(&dn("robot")).signed_by(&Draft::authority(&dn("Unknown CA")).self_signed());
    curl.holding(&stranger).draw(for_robots.clone()).fails(403, "<anonymous>");
    curl.holding(&Site::new().user("robot"))
        .draw(for_robots.clone())
        .fails(401, "signature failure");
    let expired = Draft::user(&dn("robot")).valid(-2 * DAY, -DAY).signed_by(&site.ca);
    curl.holding(&expired).draw(for_robots.clone()).fails(401, "expired");
    curl.holding(&robot).bearing("junk").draw(for_robots.clone()).fails(401, "token");
    curl.holding(&robot)
        .header("Origin", "https://evil.example")
        .draw(for_robots)
        .fails(403, "another site");
    curl.holding(&robot).draw(json!({"username": "renewed"})).fails(403, "MyProxy port");
    curl.draw(json!({"username": "nobody"})).fails(404, "No credentials");

    curl.draw(with_passphrase("a wrong guess")).fails(401, "invalid credential passphrase");
    server.anonymous().get(Request::get("u").passphrase("a wrong guess")).refused();
    let throttled = curl.draw(with_passphrase(PASSPHRASE));
    throttled.fails(429, "Too many");
    assert!((200..=301).contains(&throttled.header("Retry-After").unwrap().parse().unwrap()));
    site.admin("lock -l u -m Suspended").succeeds();
    curl.from(Ipv4Addr::new(127, 0, 0, 2))
        .draw(with_passphrase(PASSPHRASE))
        .fails(403, "Suspended");
    assert_eq!(site.admin("audit --command GET --outcome granted").succeeds().lines().count(), 3);
    assert!(site.admin("audit --outcome refused").succeeds().contains("another site"));
}

#[test]
fn only_its_owner_uploads_lists_changes_and_destroys_a_credential() {
    only_procura!("has no HTTPS");
    require!(Curl);
    let site = Site::new();
    let server = site.serve(&format!("{OPEN}{HTTPS}"));
    let (owner, other) = (site.user("owner"), site.user("other"));
    let upload = json!({"username": "u", "passphrase": PASSPHRASE, "description": "<b>é</b>"});
    server.https().json("POST", "/api/v1/delegations", &upload).fails(403, "certificate");
    let begun = server.https().holding(&owner).json("POST", "/api/v1/delegations", &upload).is(201);
    let server = server.restart();
    let (anybody, chain) = (server.https(), signed(&begun, &owner));
    let (as_owner, as_other) = (anybody.holding(&owner), anybody.holding(&other));
    finish(&as_other, &chain).fails(404, "no such delegation");
    finish(&as_owner, &signed(&begun, &Site::new().user("owner"))).fails(400, "not valid");
    finish(&as_owner, &json!({"delegation": begun["delegation"], "chain": owner.cert_pem()}))
        .fails(400, "not valid");
    finish(&as_owner, &chain).is(201);
    finish(&as_owner, &chain).fails(404, "no such delegation");
    as_other.json("POST", "/api/v1/delegations", &upload).fails(403, "already stored");

    assert_eq!(as_owner.get(LIST).is(200)["credentials"][0]["description"], "<b>é</b>");
    assert_eq!(as_other.get(LIST).is(200), json!({"credentials": []}));
    anybody.get(LIST).fails(401, "certificate");

    let change =
        |old| json!({"username": "u", "passphrase": old, "new_passphrase": "a new passphrase"});
    as_other.json("PATCH", "/api/v1/credentials", &change(PASSPHRASE)).fails(403, "not owned");
    as_owner.json("PATCH", "/api/v1/credentials", &change("a wrong guess")).is(401);
    as_owner.json("PATCH", "/api/v1/credentials", &change(PASSPHRASE)).is(204);
    server.anonymous().get(Request::get("u").passphrase("a new passphrase")).unwrap();

    as_other.send("DELETE", LIST, None).fails(403, "not owned");
    as_owner
        .header("Sec-Fetch-Site", "cross-site")
        .send("DELETE", LIST, None)
        .fails(403, "another site");
    as_owner.send("DELETE", LIST, None).is(204);
    as_owner.send("DELETE", LIST, None).is(404);
}

#[test]
fn bad_input_is_named_and_limits_hold() {
    only_procura!("has no HTTPS");
    require!(Curl);
    let site = Site::new();
    let server = site.serve(&format!("{OPEN}{HTTPS}request_size_limit 30000\n"));
    let curl = server.https();
    let post = |body: &[u8]| curl.send("POST", "/api/v1/proxies", Some(body));
    post(b"username=u").fails(400, "JSON");
    post(br#"{"username": "u"}"#).fails(400, "missing field `csr`");
    post(br#"{"username": "u", "username": "v", "csr": ""}"#).fails(400, "duplicate field");
    post(br#"{"username": "u", "csr": "rubbish"}"#).fails(400, "certificate request");
    post(&[b' '; 30_001]).fails(413, "30000 bytes");
    curl.draw(json!({"username": "u", "lifetme": 60})).fails(400, "unknown field `lifetme`");
    curl.draw(json!({"username": "u\nCRED_NAME=x"})).fails(400, "line break");
    curl.draw(json!({"username": "u".repeat(4097)})).fails(400, "too long");
    curl.draw(json!({"username": ""})).fails(400, "username is required");
    curl.get("/api/v1/credentials").fails(400, "missing field `username`");
    curl.get("/api/v2/proxies").fails(404, "no such route");
    assert_eq!(curl.get("/api/v1/proxies").header("Allow"), Some("POST"));
    assert_eq!(curl.get("/api/v1/openapi.json").is(200)["openapi"], "3.1.0");
}

#[test]
fn slow_and_surplus_connections_are_ended_and_idle_ones_do_not_delay_a_stop() {
    only_procura!("has no HTTPS");
    require!(Curl);
    let site = Site::new();
    let server =
        site.serve(&format!("{OPEN}{HTTPS}max_connections_per_source 2\nrequest_timeout 3\n"));
    let open = |source: u8, text: &str| {
        let socket =
            socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
        socket.bind(&std::net::SocketAddr::from(([127, 0, 0, source], 0)).into()).unwrap();
        socket
            .connect(&std::net::SocketAddr::from(([127, 0, 0, 1], server.https().port)).into())
            .unwrap();
        socket.set_read_timeout(Some(process::DEADLINE / 2)).unwrap();
        let context = openssl::ssl::SslContext::builder(openssl::ssl::SslMethod::tls_client())
            .unwrap()
            .build();
        let mut stream = openssl::ssl::Ssl::new(&context).unwrap().connect(socket).unwrap();
        stream.write_all(text.as_bytes()).unwrap();
        stream
    };
    let rest_of = |mut stream: openssl::ssl::SslStream<socket2::Socket>| {
        let mut text = Vec::new();
        let end = stream.read_to_end(&mut text);
        assert!(
            !end.is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock),
            "left open"
        );
        String::from_utf8(text).unwrap()
    };
    const HEALTH: &str = "GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n";
    let slow_head = open(2, "GET /healthz HTTP/1.1\r\n");
    let slow_body =
        open(2, "POST /api/v1/proxies HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n{");
    assert!(rest_of(open(2, HEALTH)).contains("max_connections_per_source"));
    assert_eq!(rest_of(slow_head), "");
    assert!(rest_of(slow_body).starts_with("HTTP/1.1 408"));

    let mut kept_alive = open(3, HEALTH);
    kept_alive.read_exact(&mut [0; 15]).unwrap();
    server.stop();
    assert!(!std::fs::read_to_string(site.path("server.log")).unwrap().contains("did not finish"));
}

#[test]
fn metrics_count_both_ports_and_name_nobody() {
    only_procura!("has no HTTPS");
    require!(Curl);
    let site = Site::new();
    site.trust.revoke(&site.ca, &[]);
    let server = site.serve(&format!("{OPEN}{HTTPS}"));
    let curl = server.https();
    server.caller("telltale").put(Request::put("telltale")).unwrap();
    server.anonymous().get(Request::get("telltale")).unwrap();
    curl.draw(json!({"username": "telltale", "passphrase": PASSPHRASE})).is(200);
    curl.draw(json!({"username": "telltale", "passphrase": "a wrong guess"})).is(401);

    assert_eq!(curl.get("/healthz").is(200), json!({"status": "ok"}));
    let text = curl.get("/metrics").text;
    let value = |name: &str| -> f64 {
        let line = text
            .lines()
            .find(|line| line.starts_with(name))
            .unwrap_or_else(|| panic!("{name}\n{text}"));
        line.rsplit(' ').next().unwrap().parse().unwrap()
    };
    assert_eq!(value(r#"procura_requests_total{command="GET",outcome="granted"}"#), 2.0);
    assert_eq!(value(r#"procura_refusals_total{rule="the passphrase"}"#), 1.0);
    assert_eq!(value(r#"procura_request_duration_seconds_count{command="GET"}"#), 3.0);
    assert!(
        value("procura_crl_expiry_seconds{ca=") > 0.0
            && value("procura_host_certificate_expiry_seconds") > 0.0
    );
    assert!(!text.contains("telltale"));
}
