//! Reports, the unattended password, and orders.

use super::*;

const RESULT: &str = "/api/agent/exec-result";

#[test]
fn reports_are_bounded_and_events_are_kept_once() {
    only_procura!("has no hosts");
    let site = Site::new();
    let server = site.serve(&config(""));
    let host = worker(&server, &token(&site, "workers")).enrolled();
    host.post("/api/sysinfo", json!({"os": "new\u{1b}[2J"})).is(200);
    host.post_at(now() - 5, "/api/sysinfo", json!({"os": "old"})).fails(409, "conflict");
    let event = |provider, record| json!({"provider": provider, "record_id": record});
    let events = |list: Value| host.post("/api/agent/perf-events", json!({"events": list}));
    assert_eq!(events(json!([event("a", 1), event("a", 1), event("b", 1)])).is(200)["added"], 2);
    assert_eq!(events(json!([event("a", 1), event("a", 2)])).is(200)["added"], 1);
    events(json!([{"provider": "a"}])).is(400);
    let samples: Vec<_> = (0..150).map(|cpu| json!({"cpu": cpu})).collect();
    host.post("/api/agent/metrics", json!({"samples": samples})).is(200);
    for user in ["a", "b", "c", "d"] {
        host.post("/api/agent/login-event", json!({"user": user.repeat(15_000)})).is(200);
    }
    host.post("/api/sysinfo", json!({"os": "x".repeat(25_000)})).is(413);
    let deep = (0..20).fold(json!(0), |inner, _| json!([inner]));
    host.post("/api/sysinfo", json!({"os": deep})).is(400);

    let seen = shown(&site, &host.id);
    let counts =
        ["facts", "events", "metrics", "logins"].map(|kind| seen[kind].as_array().unwrap().len());
    assert_eq!(counts, [1, 3, 100, 2]);
    assert_eq!(seen["metrics"][99]["data"], json!({"cpu": 149}));
    let text = site.admin(&format!("agent show {}", host.id)).succeeds();
    assert!(text.contains("new") && !text.contains('\u{1b}'), "{text}");
}

#[test]
fn the_password_is_sealed_and_is_revealed_only_with_a_line_in_the_trail() {
    only_procura!("has no hosts");
    const PATH: &str = "/api/unattended-password";
    let site = Site::new();
    let server = site.serve(&config(""));
    let host = worker(&server, &token(&site, "workers")).enrolled();
    let reveal = format!("agent password {}", host.id);
    site.admin(&reveal).fails_with("no such password");
    host.post(PATH, json!({"password": "telltale"})).is(200);
    host.post_at(now() - 5, PATH, json!({"password": "older"})).is(409);
    assert_eq!(site.admin(&reveal).succeeds(), "telltale\n");
    assert!(site.admin("audit --command REVEAL_PASSWORD").succeeds().contains(&host.id));
    let mut places: Vec<_> = site.store_files().into_values().collect();
    places.push((server.log() + &shown(&site, &host.id).to_string()).into_bytes());
    assert!(places.iter().all(|bytes| !String::from_utf8_lossy(bytes).contains("telltale")));

    server.stop();
    std::fs::remove_dir_all(site.path("store/audit")).unwrap();
    site.write("store/audit", "");
    let output = site.admin(&reveal).exits_with(1);
    assert!(output.contains("audit trail") && !output.contains("telltale"), "{output}");
}

#[test]
fn an_order_passes_three_gates_goes_out_once_and_times_out() {
    only_procura!("has no hosts");
    let site = Site::new();
    let server = site.serve(&config("agent_unsigned_reports true\n"));
    let secret = token(&site, "workers");
    let [host, other] = [(); 2].map(|()| worker(&server, &secret).enrolled());
    let admin = |task: &str, rest: &str| site.admin(&format!("agent {task} {} {rest}", host.id));
    admin("order", "renew").fails_with("managed");
    host.heartbeat().is(200);
    admin("order", "renew").fails_with("not allowed");
    admin("allow-orders", "on").succeeds();
    admin("order", "reboot").fails_with("renew, drop");
    let id = admin("order", "drop").succeeds().trim().to_owned();
    admin("order", "renew").fails_with("still open");

    let result = |code: i32| json!({"cmd_id": id, "exit_code": code, "stdout": "é".repeat(600)});
    host.post(RESULT, result(2)).is(409);
    admin("managed", "off").succeeds();
    let unsigned = host.link().post("/api/heartbeat", &vec![], &host.body(json!({})));
    assert_eq!(
        [unsigned.is(200), other.heartbeat().is(200)],
        [(); 2].map(|()| json!({"status": "ok"}))
    );
    let exec = host.heartbeat().is(200)["exec"].clone();
    assert_eq!([&exec[0]["cmd_id"], &exec[0]["script"]], [&id, "drop"]);
    assert!(host.heartbeat().is(200)["exec"].is_null());
    other.post(RESULT, result(0)).is(404);
    host.post(RESULT, result(0)).is(200);
    host.post(RESULT, result(1)).is(409);
    let order = || shown(&site, &host.id)["order"].clone();
    assert_eq!([&order()["status"], &order()["output"]], ["done", &"é".repeat(512)]);

    admin("order", "renew --timeout 1s").succeeds();
    eventually("it times out", || order()["status"] == "timed_out");
    assert!(host.heartbeat().is(200)["exec"].is_null());
    admin("order", "renew").succeeds();
    admin("allow-orders", "off").succeeds();
    assert!(host.heartbeat().is(200)["exec"].is_null());
    let trail = site.admin("audit --outcome granted").succeeds();
    assert_eq!(trail.matches(&id).count(), 3, "{trail}");
}
