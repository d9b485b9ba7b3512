//! One address that tries to take all of something, and another that must still be served.

use std::io::{Read, Write};
use std::net::Ipv4Addr;
use std::time::Duration;

use crate::support::https::{AwaitedBody, HTTPS};
use crate::support::peers::require;
use crate::support::*;

const ELSEWHERE: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 2);

#[test]
fn a_source_over_its_connection_limit_is_told_so_and_others_are_served() {
    only_procura!("has no such limit");
    let site = Site::new();
    let server = site.serve(&format!("{OPEN}max_connections_per_source 2\n"));
    let held = [(); 2].map(|()| server.anonymous().connect().unwrap());
    server.anonymous().get(Request::get("u")).refused_for("max_connections_per_source");
    server.anonymous().from(ELSEWHERE).get(Request::get("u")).refused_for("No credentials exist");
    drop(held);
    eventually("there is room again", || server.anonymous().ask(Request::trust_roots()).is_ok());
}

#[test]
fn idle_connections_give_way_to_a_caller() {
    only_procura!("has no such limit");
    let site = Site::new();
    let server = site.serve(&format!("{OPEN}max_connections 4\n"));
    let mut idle: Vec<_> = (0..4).map(|_| server.anonymous().connect().unwrap()).collect();
    server.caller("owner").put(Request::put("u")).unwrap();
    idle[0].reply().refused_for("sat idle");
}

#[test]
fn only_so_many_connections_may_hold_a_large_message() {
    only_procura!("has no such limit");
    let site = Site::new();
    let server = site.serve(&format!("{OPEN}max_large_messages 1\n"));
    let large = || Request::trust_roots().with("PADDING", "x".repeat(100_000));
    let hoarder = process::poll(process::DEADLINE, || {
        let mut hoarder = server.anonymous().connect().unwrap();
        hoarder.send("x".repeat(90_000)).ok()?;
        let refused =
            format!("{:?}", server.anonymous().ask(large())).contains("max_large_messages");
        refused.then_some(hoarder)
    })
    .unwrap();
    server.anonymous().ask(Request::trust_roots()).unwrap();
    drop(hoarder);
    eventually("there is room again", || server.anonymous().ask(large()).is_ok());
}

#[test]
fn unfinished_large_messages_give_way_to_another_sources() {
    only_procura!("has no such limit");
    let site = Site::new();
    let server = site.serve(OPEN);
    let hoard = |_| {
        let mut hoarder = server.anonymous().connect().unwrap();
        let _ = hoarder.send("x".repeat(25 * 1024));
        hoarder
    };
    let _hoarders: Vec<_> = (0..80).map(hoard).collect();
    server.await_log("max_large_messages");
    let large = Request::trust_roots().with("PADDING", "x".repeat(100_000));
    server.anonymous().from(ELSEWHERE).ask(large).unwrap();
}

#[test]
fn stalled_requests_give_way_on_both_ports() {
    only_procura!("has no such limit");
    let site = Site::new();
    let server = site.serve(&format!("{OPEN}{HTTPS}max_connections 3\n"));
    let (owner, other) = (server.caller("owner"), server.caller("other").from(ELSEWHERE));
    let mut stores = [(); 3].map(|()| owner.begin(&Request::store("u")).unwrap().0);
    other.put(Request::put("v")).unwrap();
    stores[0].reply().refused_for("sat idle");
    drop(stores);

    let client = server.anonymous().from([127, 0, 0, 3].into()).on_port(server.https().port);
    let heads =
        [(); 3].map(|()| AwaitedBody::begin(&client, "POST /api/v1/proxies HTTP/1.1", "{}"));
    eventually("another source is served", || other.get(Request::get("v")).is_ok());
    let served = heads.map(AwaitedBody::finish).into_iter().filter(|reply| reply.contains(" 400 "));
    assert!(served.count() < 3);
}

#[test]
fn slow_call_outs_and_pam_checks_leave_slots_for_another_source() {
    only_procura!("has no such limit");
    require!(Pam);
    let site = Site::new();
    let body = r#"echo >> "$0.asked"; while [ "$2" = stuck ] && [ -e "$0" ]; do sleep 1; done"#;
    let map = format!("accepted_credentials_mapapp {}\n", site.script("map", body));
    let lenient = "max_wrong_passphrases 99\ncallout_timeout 600\n";
    let pam = crate::online_ca::authority(&site) + &pam::directives(&site, "required");
    let server = site.serve(&format!("{pam}{map}{lenient}"));
    let flooder = server.caller("flooder");
    let send = |request: Request| {
        let mut connection = flooder.connect().unwrap();
        connection.send(request.bytes()).map(|()| connection).unwrap()
    };
    let _waiting: Vec<_> =
        (0..40).flat_map(|_| [Request::put("stuck"), Request::get("stuck")].map(send)).collect();
    let running =
        |name| std::fs::read_to_string(site.path(name)).unwrap_or_default().lines().count();
    eventually("the common slots are full", || running("map.asked") + running("auth.asked") == 64);

    let owner = server.caller("owner").from(ELSEWHERE);
    owner.put(Request::put("u")).unwrap();
    owner.get(Request::get("owner").passphrase(pam::PASSWORD)).unwrap();
    assert_eq!([running("map.asked"), running("auth.asked")], [33, 33]);
}

#[test]
fn replies_that_are_never_read_count_against_their_source() {
    only_procura!("has no such limit");
    let site = Site::new();
    let server = site.serve(&format!("{OPEN}max_request_memory 1\n"));
    let (user, words) = (site.user("owner"), "x".repeat(1000));
    let store = |username: &str, number: usize| {
        let request = Request::store(username).named(&number.to_string());
        let request = request.with("CRED_DESC", &words).with("RETRIEVER", words.repeat(9));
        server.client(&user).store(request, &user.pem("")).unwrap();
    };
    (0..40).for_each(|number| store("u", number));
    server.client(&user).ask(Request::info("u")).unwrap();
    (40..70).for_each(|number| store("u", number));
    server.client(&user).ask(Request::info("u")).refused_for("max_request_memory");
    server.client(&user).ask(Request::info("u").named("7")).unwrap();
}

#[test]
fn pipelined_requests_are_read_only_as_fast_as_their_replies_are() {
    only_procura!("has no HTTPS port");
    const REQUEST: &str = "GET / HTTP/1.1\r\nHost: a\r\n\r\n";
    let site = Site::new();
    let server = site.serve(&format!("{OPEN}{HTTPS}"));
    let mut stream = server.anonymous().on_port(server.https().port).stream().unwrap();
    stream.write_all(REQUEST.repeat(99).as_bytes()).unwrap();
    stream.write_all(b"GET / HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n").unwrap();
    let mut replies = String::new();
    let _ = stream.read_to_string(&mut replies);
    assert_eq!(replies.matches("HTTP/1.1 30").count(), 100);

    // Socket buffers take some megabytes. A server with no limit would take it all.
    let mut stream = server.anonymous().on_port(server.https().port).stream().unwrap();
    stream.get_ref().set_write_timeout(Some(Duration::from_secs(2))).unwrap();
    let chunk = REQUEST.repeat(4096);
    let sent = (0..300).take_while(|_| stream.write_all(chunk.as_bytes()).is_ok()).count();
    assert!(sent < 300);
}
