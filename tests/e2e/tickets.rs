//! Portals' encrypted tickets. They are made with the `openssl` command, as Guacamole's users make them.

use std::net::Ipv4Addr;

use serde_json::{Value, json};

use crate::support::https::{Curl, HTTPS, Response};
use crate::support::peers::require;
use crate::support::*;

const KEY: &str = "00112233445566778899aabbccddeeff";
const OTHER_KEY: &str = "ffeeddccbbaa99887766554433221100";
const LIST: &str = "/api/v1/credentials?username=u";

pub fn config(site: &Site) -> String {
    site.write("gateway.key", KEY);
    site.write("rival.key", OTHER_KEY);
    format!(
        "{OPEN}{HTTPS}portal gateway gateway.key 127.0.0.1 127.0.1.0/24\nportal rival rival.key\ntrusted_retrievers \"PORTAL:*\"\n"
    )
}

fn encrypted(site: &Site, key: &str, json: &str) -> String {
    site.write("ticket.json", json);
    let script = "{ openssl dgst -sha256 -mac HMAC -macopt hexkey:$0 -binary ticket.json; cat ticket.json; } |
        openssl enc -aes-128-cbc -K $0 -iv 00000000000000000000000000000000 -nosalt -a";
    process::run(site.command("sh").args(["-c", script, key]), "").succeeds()
}

pub fn ticket(site: &Site, changes: Value) -> String {
    let mut fields = json!({"username": "u", "expires": (now() + HOUR) * 1000, "connections": {"Grid": {"protocol": "myproxy"}}});
    fields.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    encrypted(site, KEY, &fields.to_string())
}

pub fn exchange(curl: &Curl, ticket: &str) -> Response {
    curl.with("--data-urlencode", format!("data={ticket}")).send("POST", "/api/tokens", None)
}

pub fn token(curl: &Curl, ticket: &str) -> String {
    exchange(curl, ticket).is(200)["authToken"].as_str().unwrap().into()
}

pub fn for_the_gateway(username: &str) -> Request {
    Request::put(username).passphrase("").with("RETRIEVER_TRUSTED", "PORTAL:gateway")
}

#[test]
fn a_bearer_sees_and_draws_what_its_ticket_names_and_nothing_else() {
    only_procura!("has no tickets");
    require!(Curl);
    let site = Site::new();
    let server = site.serve(&config(&site));
    let (owner, curl) = (site.user("owner"), server.https());
    for request in [for_the_gateway("u"), for_the_gateway("v")]
        .into_iter()
        .chain(["short", "rdp", "once"].map(|name| for_the_gateway("u").named(name)))
    {
        server.client(&owner).put(request).unwrap();
    }
    let connections = json!({
        "a": {"protocol": "myproxy"},
        "b": {"protocol": "myproxy", "parameters": {"name": "short", "lifetime": "600"}},
        "c": {"protocol": "rdp", "parameters": {"name": "rdp"}},
        "d": {"protocol": "myproxy", "parameters": {"name": "once"}, "singleUse": true},
    });
    let expires = ((now() + HOUR) * 1000).to_string();
    let reply =
        exchange(&curl, &ticket(&site, json!({"connections": connections, "expires": expires})))
            .is(200);
    let token = reply["authToken"].as_str().unwrap();
    assert_eq!(
        reply,
        json!({"authToken": token, "username": "u", "dataSource": "json", "availableDataSources": ["json"]})
    );
    assert!(
        token.len() == 64 && token.bytes().all(|digit| matches!(digit, b'0'..=b'9' | b'A'..=b'F'))
    );
    let bearer = curl.bearing(token);

    let listed = bearer.get(LIST).is(200);
    let names: Value =
        listed["credentials"].as_array().unwrap().iter().map(|each| each["name"].clone()).collect();
    assert_eq!(names, json!([null, "once", "short"]));
    curl.header("Guacamole-Token", token)
        .draw(json!({"username": "u"}))
        .proxy()
        .assert_proxy_of(&owner, &site.ca);
    bearer
        .draw(json!({"username": "u", "name": "short", "lifetime": 7200}))
        .proxy()
        .assert_lasts(600);
    bearer.draw(json!({"username": "u", "name": "once"})).is(200);
    for (username, name) in
        [("u", "once"), ("u", "rdp"), ("u", "absent"), ("v", ""), ("absent", "")]
    {
        bearer.draw(json!({"username": username, "name": name})).fails(403, "ticket does not name");
    }
    bearer.get("/api/v1/credentials?username=v").is(403);
    bearer.send("DELETE", LIST, None).is(403);
    bearer.json("POST", "/api/v1/delegations", &json!({"username": "u"})).is(403);
    assert_eq!(
        site.admin("audit -p PORTAL:gateway --command GET --outcome granted")
            .succeeds()
            .lines()
            .count(),
        3
    );
    assert!(!(server.log() + &site.admin("audit").succeeds()).contains(token));

    curl.send("DELETE", &format!("/api/tokens/{token}"), None).is(204);
    curl.send("DELETE", &format!("/api/tokens/{token}"), None).is(404);
    bearer.draw(json!({"username": "u"})).is(401);
}

#[test]
fn the_server_and_the_credential_must_both_name_the_portal() {
    only_procura!("has no tickets");
    require!(Curl);
    let site = Site::new();
    site.write("gateway.key", KEY);
    let base = format!(
        "{HTTPS}portal gateway gateway.key\naccepted_credentials *\nauthorized_retrievers *\nauthorized_renewers *\n"
    );
    let server = site.serve(&base);
    let owner = server.caller("owner");
    owner.put(for_the_gateway("u").named("named")).unwrap();
    owner.put(Request::put("u").named("silent").passphrase("")).unwrap();
    owner
        .put(Request::put("u").named("star").passphrase("").with("RETRIEVER_TRUSTED", "*"))
        .unwrap();
    owner.put(for_the_gateway("u").named("guarded").passphrase(PASSPHRASE)).unwrap();
    server.stop();
    const NAMES: [&str; 4] = ["named", "silent", "star", "guarded"];
    let connections: Value = NAMES
        .iter()
        .map(|name| (*name, json!({"protocol": "myproxy", "parameters": {"name": name}})))
        .collect();
    for (lines, statuses) in [
        ("trusted_retrievers *\ndefault_trusted_retrievers PORTAL:gateway", [403, 403, 403, 403]),
        ("trusted_retrievers PORTAL:rival", [403, 403, 403, 403]),
        ("trusted_retrievers PORTAL:gateway", [200, 403, 403, 401]),
        ("trusted_retrievers PORTAL:gateway\ndefault_trusted_retrievers *", [200, 403, 403, 401]),
        (
            "trusted_retrievers PORTAL:gateway\ndefault_trusted_retrievers PORTAL:*",
            [200, 200, 403, 401],
        ),
    ] {
        let server = site.serve(&format!("{base}{lines}"));
        let bearer = server
            .https()
            .bearing(&token(&server.https(), &ticket(&site, json!({"connections": connections}))));
        assert_eq!(
            NAMES.map(|name| bearer.draw(json!({"username": "u", "name": name})).status),
            statuses,
            "{lines}"
        );
    }
}

#[test]
fn every_bad_ticket_gets_one_answer_and_a_used_one_stays_used() {
    only_procura!("has no tickets");
    require!(Curl);
    let site = Site::new();
    let server = site.serve(&config(&site));
    let (good, once) = (ticket(&site, json!({})), ticket(&site, json!({"singleUse": true})));
    exchange(&server.https(), &once).is(200);
    drop(server);
    let server = site.serve(&config(&site));
    let curl = server.https();
    let flipped = |place: usize| {
        let mut bytes = openssl::base64::decode_block(&good.replace('\n', "")).unwrap();
        let place = place.min(bytes.len() - 1);
        bytes[place] ^= 1;
        openssl::base64::encode_block(&bytes)
    };
    let bad = [
        String::new(),
        "not base64!".into(),
        "A".repeat(40_000),
        flipped(0),
        flipped(usize::MAX),
        once.clone(),
        once.replace('\n', ""),
        encrypted(&site, &"1".repeat(32), r#"{"username": "u"}"#),
        encrypted(&site, KEY, "not JSON"),
        ticket(&site, json!({"expires": (now() - 1) * 1000})),
        ticket(&site, json!({"expires": (now() + 2 * DAY) * 1000})),
        ticket(&site, json!({"expires": null})),
        ticket(&site, json!({"onlyFrom": "127.0.0.9"})),
        ticket(
            &site,
            json!({"connections": {"a": {"protocol": "myproxy", "parameters": {"lifetime": "1h"}}}}),
        ),
    ];
    let outsider = exchange(&curl.from(Ipv4Addr::new(127, 0, 2, 1)), &good);
    assert_eq!(outsider.is(403)["type"], "INVALID_CREDENTIALS");
    for ticket in bad {
        let response = exchange(&curl, &ticket);
        assert_eq!((response.status, &response.text), (403, &outsider.text), "{ticket}");
    }
    exchange(&curl.from(Ipv4Addr::new(127, 0, 1, 9)), &good).is(200);
    exchange(&curl, &good).is(200);
}

#[test]
fn a_token_ends_with_its_ticket_and_with_its_portals_key() {
    only_procura!("has no tickets");
    require!(Curl);
    let site = Site::new();
    let server = site.serve(&config(&site));
    let curl = server.https();
    let lasting = curl.bearing(&token(&curl, &ticket(&site, json!({}))));
    let brief = curl.bearing(&token(&curl, &ticket(&site, json!({"expires": (now() + 5) * 1000}))));
    eventually("the brief token ends", || brief.get(LIST).status == 401);
    lasting.get(LIST).is(200);
    site.write("gateway.key", "2".repeat(32));
    server.signal(nix::sys::signal::Signal::SIGHUP);
    eventually("the lasting token ends", || lasting.get(LIST).status == 401);
}

#[test]
fn procura_mints_the_same_bytes_as_openssl() {
    only_procura!("has no tickets");
    require!(Curl);
    let site = Site::new();
    let key = site.shell("procura ticket --new-key", "").succeeds();
    assert_ne!(key, site.shell("procura ticket --new-key", "").succeeds());
    site.write("key", key.to_uppercase());
    for spaces in 0..17 {
        let json = format!(
            "{{\"username\": \"é\",\r\n\"expires\": \"{}000\"{}}}\n",
            now() + HOUR,
            " ".repeat(spaces)
        );
        let expected = encrypted(&site, key.trim(), &json);
        assert_eq!(
            site.shell("procura ticket --key-file key ticket.json", "").succeeds(),
            expected
        );
    }
    site.shell("procura ticket --key-file key -", "{\"user\": 1}").fails_with("line 1 column");
    site.shell("procura ticket --new-key --key-file key", "").fails_with("exists");
}

#[test]
fn a_portal_line_that_is_unsafe_or_mistyped_stops_the_server() {
    only_procura!("has no tickets");
    let site = Site::new();
    site.write("key", KEY);
    site.write("published", "4C0B569E4C96DF157EEE1B65DD0E4D41\n");
    site.write("short", "0011");
    for (lines, cause) in [
        ("portal a published", "Guacamole's manual"),
        ("portal a short", "32 hex digits"),
        (&format!("portal a {KEY}"), "not the key"),
        ("portal a key\nportal b key", "already has"),
        ("portal a/b key", "letters"),
        ("portal a key 10.0.0.0/33", "10.0.0.0/33"),
        ("portal a key ,", "list of networks is empty"),
        ("https_listen 8443", "ADDRESS:PORT"),
    ] {
        let log = site.fail_to_serve(lines);
        assert!(log.contains(cause) && !log.contains(KEY), "{log}");
    }
}

#[test]
fn no_token_is_issued_while_the_audit_trail_cannot_be_written() {
    only_procura!("has no tickets");
    require!(Curl);
    let site = Site::new();
    let server = site.serve(&config(&site));
    std::fs::rename(site.path("store/audit"), site.path("aside")).unwrap();
    site.write("store/audit", "");
    exchange(&server.https(), &ticket(&site, json!({}))).fails(503, "audit trail");
    server.https().get("/healthz").is(503);
}
