//! A proof that was good when a request began, and no longer is when it acts.

use openssl::hash::MessageDigest;
use serde_json::json;

use crate::support::https::{AwaitedBody, HTTPS, csr};
use crate::support::peers::require;
use crate::support::wire::certificate_request;
use crate::support::*;
use crate::tickets;

fn revoke(site: &Site, server: &Server, holder: &Credential) {
    site.trust.revoke(&site.ca, &[holder]);
    let is_refused =
        || format!("{:?}", server.client(holder).ask(Request::info("u"))).contains("revoked");
    eventually("the revocation holds", is_refused);
}

#[test]
fn a_caller_who_is_revoked_between_two_steps_is_refused() {
    only_procura!("checks once");
    let site = Site::new();
    let server = site.serve(OPEN);
    let (owner, thief) = (site.user("owner"), site.user("thief"));
    server.client(&owner).put(Request::put("u")).unwrap();
    let caller = server.client(&thief);
    let (mut get, _) = caller.begin(&Request::get("u")).unwrap();
    let (mut store, _) = caller.begin(&Request::store("v")).unwrap();
    let put = caller.begin_put(&Request::put("w")).unwrap();

    revoke(&site, &server, &thief);
    get.exchange(certificate_request(&keys::spare(), MessageDigest::sha256()))
        .refused_for("revoked");
    store.exchange(owner.pem("") + "\0").refused_for("revoked");
    put.finish(Draft::proxy(&owner, Proxy::Full), &owner).refused_for("revoked");
}

#[test]
fn a_name_that_leaves_the_map_between_two_steps_stores_nothing() {
    only_procura!("checks once");
    let site = Site::new();
    let map = site.write("map", format!("\"{}\" u\n", dn("owner")));
    let server = site.serve(&format!("{OPEN}accepted_credentials_mapfile {}\n", map.display()));
    let owner = site.user("owner");
    let (mut store, _) = server.client(&owner).begin(&Request::store("u")).unwrap();
    site.write("map", "");
    store.exchange(owner.pem("") + "\0").refused_for("accepted_credentials map");
}

#[test]
fn a_caller_who_is_revoked_between_a_head_and_its_body_is_refused() {
    only_procura!("has no HTTPS port");
    let site = Site::new();
    let server = site.serve(&format!("{OPEN}{HTTPS}admin_clients \"*/CN=thief\"\n"));
    let thief = site.user("thief");
    server.caller("owner").put(Request::put("u")).unwrap();
    let client = server.client(&thief).on_port(server.https().port);
    let draw = json!({"username": "u", "passphrase": PASSPHRASE, "csr": csr()}).to_string();
    let requests = [
        ("POST /api/v1/proxies", draw.as_str(), "200"),
        (
            "PUT /api/peers/00000000-0000-4000-8000-000000000000/managed",
            r#"{"managed":true}"#,
            "404",
        ),
        ("POST /console/bans", "csrf=stale", "403"),
    ];
    let begin = |(line, body, _)| AwaitedBody::begin(&client, &format!("{line} HTTP/1.1"), body);
    for request @ (_, _, status) in requests {
        let reply = begin(request).finish();
        assert!(reply.starts_with(&format!("HTTP/1.1 {status}")), "{reply}");
    }

    let begun = requests.map(begin);
    revoke(&site, &server, &thief);
    for reply in begun.map(AwaitedBody::finish) {
        assert!(reply.starts_with("HTTP/1.1 40") && reply.contains("revoked"), "{reply}");
    }
}

#[test]
fn a_ban_or_a_logout_while_a_program_runs_withholds_the_proxy() {
    only_procura!("checks once");
    require!(Curl);
    let site = Site::new();
    let wait = r#"touch "$0.began"; while [ -e "$0.began" ]; do sleep 0.1; done"#;
    let program = site.script("slow", &format!("{wait}; echo 'nsComment = x'"));
    let server = site.serve(&format!("{}proxy_extapp {program}\n", tickets::config(&site)));
    server.caller("owner").put(tickets::for_the_gateway("u")).unwrap();
    let draw_during = |change: &dyn Fn(&str)| {
        let token = tickets::token(&server.https(), &tickets::ticket(&site, json!({})));
        let bearer = server.https().bearing(&token);
        std::thread::scope(|scope| {
            let draw = scope.spawn(|| bearer.draw(json!({"username": "u"})).status);
            eventually("the program runs", || site.path("slow.began").exists());
            change(&token);
            std::fs::remove_file(site.path("slow.began")).unwrap();
            draw.join().unwrap()
        })
    };
    let log_out =
        |token: &str| _ = server.https().send("DELETE", &format!("/api/tokens/{token}"), None);
    let ban = |_: &str| _ = site.admin(&format!("ban -o {}", dn("owner"))).succeeds();
    assert_eq!([draw_during(&|_| ()), draw_during(&log_out), draw_during(&ban)], [200, 401, 403]);
}

#[test]
fn a_portals_tokens_end_when_its_networks_change() {
    only_procura!("has no tickets");
    require!(Curl);
    let site = Site::new();
    let config = tickets::config(&site);
    let server = site.serve(&config);
    server.caller("owner").put(tickets::for_the_gateway("u")).unwrap();
    let token = tickets::token(&server.https(), &tickets::ticket(&site, json!({})));
    let draw = |server: &Server| server.https().bearing(&token).draw(json!({"username": "u"}));

    site.configure(&config.replace("127.0.0.1 127.0.1.0/24", "127.0.1.0/24 127.0.0.1"));
    let server = server.restart();
    draw(&server).is(200);
    site.configure(&config.replace(" 127.0.1.0/24", ""));
    eventually("the token ends", || draw(&server).status == 401);
}

#[test]
fn a_single_use_connection_that_a_search_finds_is_drawn_once() {
    only_procura!("has no tickets");
    require!(Curl);
    let site = Site::new();
    let server = site.serve(&(tickets::config(&site) + "check_multiple_credentials true\n"));
    server.caller("owner").put(tickets::for_the_gateway("u").named("once")).unwrap();
    let connections = json!({
        "a": {"protocol": "myproxy"},
        "b": {"protocol": "myproxy", "parameters": {"name": "once"}, "singleUse": true},
    });
    let ticket = tickets::ticket(&site, json!({ "connections": connections }));
    let bearer = server.https().bearing(&tickets::token(&server.https(), &ticket));
    let draw = || bearer.draw(json!({"username": "u"})).status;
    let served = std::thread::scope(|scope| {
        [(); 6].map(|()| scope.spawn(draw)).map(|thread| thread.join().unwrap())
    });
    assert_eq!(served.iter().filter(|status| **status == 200).count(), 1, "{served:?}");
    bearer.draw(json!({"username": "u", "name": "once"})).is(403);
}
