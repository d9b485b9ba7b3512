//! The Hosts page, and the admins' route for the `managed` flag.

use serde_json::json;

use super::*;
use crate::support::worker::Worker;

const HOSTS: &str = "/console/hosts";

pub fn new_worker(server: &Server, flags: &str) -> Worker {
    let token = server.site.admin(&format!("token create --tag {flags}")).succeeds();
    Worker::new(server.https().port, &token)
}

#[test]
fn an_admin_lists_approves_orders_and_revokes_hosts() {
    only_procura!("has no console");
    let site = Site::new();
    let server = site.serve(&config());
    let curl = admin(&server);
    assert!(page(&curl, HOSTS).contains("No token has enrolled a host yet"));
    let other = new_worker(&server, "workers").enrolled();
    let mut host = new_worker(&server, "workers --needs-approval --allow-orders");
    host.register().is(200);
    let path = format!("{HOSTS}/{}", host.id);
    let ids = |query| {
        found(r#"href="/console/hosts/([\w-]+)""#, &page(&curl, &format!("{HOSTS}?{query}")))
    };
    assert_eq!(ids("page=9"), [host.id.as_str(), &other.id]);
    assert_eq!(ids("q=ACTIVE"), [other.id.as_str()]);
    let csrf = hidden(&page(&curl, &path), "csrf");
    let press = |action: &str| {
        assert!(page(&curl, &path).contains(&format!(r#"value="{action}""#)), "{action}");
        post(&curl, &path, &[&csrf, &format!("action={action}")])
    };
    post(&curl, &path, &["action=approve"]).is(403);
    post(&server.https().holding(&site.user("owner")), &path, &[&csrf, "action=approve"]).is(403);
    server.https().get(HOSTS).is(403);
    press("approve").is(303);

    let host = host.enrolled();
    host.post("/api/sysinfo", json!({"<i>": "<script>"})).is(200);
    host.post("/api/unattended-password", json!({"password": "telltale"})).is(200);
    let html = page(&curl, &path);
    assert!(html.contains("&lt;script&gt;") && !html.contains("<i>") && !html.contains("telltale"));
    assert!(press("reveal").text.contains("telltale"));
    assert_eq!(audited(&site, "REVEAL_PASSWORD")[0]["principal"], dn("admin"));
    press("drop").is(303);
    press("renew").is(409);
    assert_eq!(host.heartbeat().is(200)["exec"][0]["script"], "drop");
    press("revoke").is(303);
    host.heartbeat().fails(401, "revoked");

    other.heartbeat().is(200);
    for token in found(r#"name="token" value="(\w+)""#, &page(&curl, HOSTS)) {
        post(&curl, HOSTS, &[&csrf, &format!("token={token}")]).is(303);
    }
    other.heartbeat().fails(401, "revoked");
}

#[test]
fn only_an_admin_sets_the_managed_flag() {
    only_procura!("has no console");
    let site = Site::new();
    let server = site.serve(&format!("{}agent_unsigned_reports true\n", config()));
    let host = new_worker(&server, "workers").enrolled();
    let put = |curl: &Curl, id: &str, managed: bool| {
        curl.json("PUT", &format!("/api/peers/{id}/managed"), &json!({"managed": managed}))
    };
    let unsigned = || host.link().post("/api/heartbeat", &vec![], &host.body(json!({}))).status;
    let curl = admin(&server);
    assert_eq!(put(&curl, &host.id, true).is(200), json!({"managed": true}));
    put(&server.https(), &host.id, false).is(401);
    put(&server.https().holding(&site.user("owner")), &host.id, false).is(403);
    put(&curl.header("Origin", "https://elsewhere.test"), &host.id, false).is(403);
    put(&curl, "nobody", false).is(404);
    assert_eq!(unsigned(), 401);
    put(&curl, &host.id, false).is(200);
    assert_eq!(unsigned(), 200);
    assert_eq!(audited(&site, "AGENT_MANAGED").len(), 2);
}
