//! The gate: signatures, replays and the `managed` flag.

use super::*;
use crate::cluster::{machines, start};
use crate::support::postgres::Postgres;

const HEARTBEAT: &str = "/api/heartbeat";
const REPORTS: [&str; 5] = [
    HEARTBEAT,
    "/api/sysinfo",
    "/api/agent/login-event",
    "/api/agent/metrics",
    "/api/agent/perf-events",
];
const GUARDED: [&str; 3] =
    ["/api/unattended-password", "/api/agent/exec-result", "/api/v1/proxies"];

fn unsigned(host: &Worker, path: &str) -> u16 {
    let fields = match path {
        "/api/v1/proxies" => json!({"username": "u", "csr": csr()}),
        _ => json!({"password": "p", "events": []}),
    };
    host.link().post(path, &vec![], &host.body(fields)).status
}

#[test]
fn a_host_draws_only_what_names_it() {
    only_procura!("has no hosts");
    let site = Site::new();
    let server = site.serve(&config(""));
    let owner = server.caller("owner");
    owner.put(for_workers("u")).unwrap();
    owner.put(for_workers("star").with("RETRIEVER_TRUSTED", "*")).unwrap();
    let host = worker(&server, &token(&site, "workers")).enrolled();
    let other = Worker { tag: None, ..worker(&server, &token(&site, "others")) }.enrolled();
    assert_eq!(draw(&host, "u").is(200)["identity"], dn("owner"));
    draw(&host, "star").is(403);
    draw(&other, "u").is(403);
    draw(&Worker { id: host.id.clone(), ..other }, "u").is(401);

    let path = "/api/v1/proxies";
    let nameless = json!({"username": "u", "csr": csr()}).to_string().into_bytes();
    host.link().post(path, &host.sign(path, now(), &nameless), &nameless).is(401);
    let body = host.body(json!({"username": "u", "csr": csr()}));
    let headers = host.sign(path, now(), &body);
    assert_eq!([(); 2].map(|()| host.link().post(path, &headers, &body).status), [200, 401]);
    let granted = site.admin("audit --command GET --outcome granted").succeeds();
    assert_eq!(granted.matches(&format!("\"AGENT:workers/{}\"", host.id)).count(), 2);
}

#[test]
fn whatever_is_not_exactly_what_the_host_signed_is_refused_alike() {
    only_procura!("has no hosts");
    let site = Site::new();
    let server = site.serve(&config("agent_unsigned_reports true\n"));
    let secret = token(&site, "workers");
    let [host, other] = [(); 2].map(|()| worker(&server, &secret).enrolled());
    let (body, time) = (host.body(json!({})), now());
    let good = host.sign(HEARTBEAT, time, &body);
    let respelt =
        |from: &str, to: &str| vec![good[0].clone(), (good[1].0, good[1].1.replacen(from, to, 1))];
    let stranger = worker(&server, &secret);
    let others = other.body(json!({}));
    let mut refusals = Vec::new();
    for (path, headers, body) in [
        (HEARTBEAT, good[..1].to_vec(), &body),
        (HEARTBEAT, good[1..].to_vec(), &body),
        (HEARTBEAT, respelt("v1.", "v2."), &body),
        (HEARTBEAT, respelt("v1.", "v1.0"), &body),
        (HEARTBEAT, respelt("==", ""), &body),
        (HEARTBEAT, respelt(&time.to_string(), &(time + 1).to_string()), &body),
        (HEARTBEAT, good.clone(), &host.body(json!({"more": 1}))),
        ("/api/sysinfo", good.clone(), &body),
        ("/api/heartbeat?a=1", good.clone(), &body),
        ("/api/%68eartbeat", host.sign("/api/%68eartbeat", time, &body), &body),
        (HEARTBEAT, host.sign(HEARTBEAT, time, &others), &others),
        (HEARTBEAT, vec![good[0].clone(), other.sign(HEARTBEAT, time, &body).remove(1)], &body),
        (HEARTBEAT, stranger.sign(HEARTBEAT, time, &body), &body),
    ] {
        refusals.push(host.link().post(path, &headers, body).is(401));
    }
    assert!(refusals.iter().all(|refusal| *refusal == refusals[0]), "{refusals:?}");
    let twice = format!(r#"{{"id":"{}","id":"{}"}}"#, other.id, host.id).into_bytes();
    host.link().post(HEARTBEAT, &host.sign(HEARTBEAT, time, &twice), &twice).is(400);
    host.link().post(HEARTBEAT, &[good.clone(), good.clone()].concat(), &body).is(400);
    for skew in [-330, 330] {
        host.post_at(now() + skew, HEARTBEAT, json!({})).fails(401, "clock_skew");
    }
    assert_eq!(shown(&site, &host.id)["managed"], false);

    host.link().post(HEARTBEAT, &good, &body).is(200);
    for skew in [270, -270] {
        host.post_at(now() + skew, HEARTBEAT, json!({})).is(200);
    }
    assert_eq!(site.admin("audit --command HEARTBEAT --outcome granted").succeeds(), "");
}

#[test]
fn a_replay_is_refused_when_the_guard_is_full_and_after_a_crash() {
    only_procura!("has no hosts");
    let site = Site::new();
    let server = site.serve(&config(""));
    let secret = token(&site, "workers");
    let [mut host, other] = [(); 2].map(|()| worker(&server, &secret).enrolled());
    let (mut link, time) = (host.link(), now());
    let burst = (0..=256).map(|number| {
        let body = host.body(json!({"n": number}));
        link.post(HEARTBEAT, &host.sign(HEARTBEAT, time, &body), &body).status
    });
    assert_eq!(burst.collect::<Vec<_>>(), [vec![200; 256], vec![429]].concat());
    other.heartbeat().is(200);
    host.post_at(time + 200, HEARTBEAT, json!({"n": 0})).is(200);

    drop(server);
    let server = site.serve(&config(""));
    host.port = server.https().port;
    for time in [time, time + 200] {
        host.post_at(time, HEARTBEAT, json!({"n": 0})).fails(401, "replayed");
    }
    host.post_at(time + 1, HEARTBEAT, json!({})).is(200);
}

#[test]
fn two_servers_share_an_enrolment_and_take_a_request_once() {
    only_procura!("has no hosts");
    let Some(database) = Postgres::start() else { return };
    let (sites, shared) = machines(&database);
    let [a, b] = start(&sites, &format!("{shared}{HTTPS}"));
    let mut host = worker(&a, &token(&sites[1], "workers"));
    let answer = host.answer_to(&host.tell(&host.hello()).is(200));
    host.port = b.https().port;
    host.finish(&answer).is(200);
    host.bind().is(200);
    let twins = [&a, &b, &a, &b].map(|server| Worker { port: server.https().port, ..host.clone() });
    for round in 0..5 {
        let time = now();
        let mut statuses = std::thread::scope(|threads| {
            let send = |twin: &Worker| twin.post_at(time, HEARTBEAT, json!({"n": round})).status;
            let sent = twins.each_ref().map(|twin| threads.spawn(move || send(twin)));
            sent.map(|thread| thread.join().unwrap())
        });
        statuses.sort();
        assert_eq!(statuses, [200, 401, 401, 401]);
    }
    sites[0].admin(&format!("agent revoke {}", host.id)).succeeds();
    host.heartbeat().fails(401, "revoked");
}

#[test]
fn unsigned_reports_need_the_operator_and_an_unmanaged_host_and_never_reach_a_secret() {
    only_procura!("has no hosts");
    let site = Site::new();
    let server = site.serve(&config(""));
    server.caller("owner").put(for_workers("u")).unwrap();
    let secret = token(&site, "workers");
    let mut host = worker(&server, &secret).enrolled();
    assert_eq!(REPORTS.map(|path| unsigned(&host, path)), [401; 5]);
    server.stop();

    let server = site.serve(&config("agent_unsigned_reports true\n"));
    host.port = server.https().port;
    assert_eq!(REPORTS.map(|path| unsigned(&host, path)), [200; 5]);
    assert_eq!(GUARDED.map(|path| unsigned(&host, path)), [401; 3]);
    assert_eq!(unsigned(&worker(&server, &secret), HEARTBEAT), 401);
    let time = now();
    host.post_at(time, HEARTBEAT, json!({})).is(200);
    assert_eq!(REPORTS.map(|path| unsigned(&host, path)), [401; 5]);
    for (value, status) in [("off", 200), ("on", 401)] {
        site.admin(&format!("agent managed {} {value}", host.id)).succeeds();
        host.post_at(time, HEARTBEAT, json!({})).is(401);
        assert_eq!(unsigned(&host, HEARTBEAT), status);
    }
    assert_eq!(site.admin("audit --command AGENT_MANAGED").succeeds().lines().count(), 3);
}

#[test]
fn a_banned_host_is_refused_and_its_neighbour_is_not() {
    only_procura!("has no hosts");
    let site = Site::new();
    let server = site.serve(&config(""));
    server.caller("owner").put(for_workers("u")).unwrap();
    let token = token(&site, "workers --uses 2");
    let [host, neighbour] = [(); 2].map(|()| worker(&server, &token).enrolled());
    let name = format!("AGENT:workers/{}", host.id);

    crate::bans::ban(&site, &name);
    for answer in [host.heartbeat(), draw(&host, "u")] {
        assert_eq!(answer.is(403)["error"], "banned");
    }
    host.tell(&host.hello()).fails(
        403,
        &format!("\"{name}\" is banned from this server.\nAsk the server's administrator."),
    );
    draw(&neighbour, "u").is(200);
    crate::bans::unban(&site, &name);
    draw(&host, "u").is(200);
}
