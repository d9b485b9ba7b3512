//! What an admin needs on a bad day: who drew what, why, and stopping it all at once.

use std::net::Ipv4Addr;

use super::hosts::new_worker;
use super::*;
use crate::support::worker::Worker;

#[test]
fn a_draw_is_found_by_source_serial_and_time_and_can_be_explained() {
    only_procura!("has no console");
    let site = Site::new();
    let server = site.serve(&(config() + "trusted_retrievers \"GROUP:*\"\n"));
    let put =
        Request::put("u").passphrase("").with("RETRIEVER_TRUSTED", "*/CN=robot|GROUP:lab/ops");
    server.caller("owner").put(put.with("RENEWER", "*/CN=broker")).unwrap();
    let curl = admin(&server);
    let path = path_of(&curl, "u");
    let last_draw = || found(r#"id="last-drawn">(.*?)</dd>"#, &page(&curl, &path)).remove(0);
    assert!(last_draw().contains("Not in this server"));
    let get = |role| {
        server.caller(role).from(Ipv4Addr::new(127, 0, 0, 9)).get(Request::get("u").passphrase(""))
    };
    let proxy = get("robot").unwrap();
    get("stranger").refused();
    assert!(last_draw().contains(&dn("robot")) && last_draw().contains("127.0.0.9"));

    let serial = proxy.cert.serial_number().to_bn().unwrap().to_hex_str().unwrap().to_lowercase();
    let lines =
        |query: &str| page(&curl, &format!("/console/audit?{query}")).matches("<time ").count();
    assert_eq!(lines(&format!("serial=00:{serial}")), 1);
    let decimal = proxy.cert.serial_number().to_bn().unwrap().to_dec_str().unwrap();
    assert_eq!(
        [format!("serial=0x{serial}"), format!("serial={decimal}")].map(|query| lines(&query)),
        [1, 1]
    );
    for (query, count) in [
        ("source=127.0.0.9", 2),
        ("since=2020-01-01T00:00&command=GET", 2),
        ("until=2020-01-01", 0),
        ("since=2999-01-01+12:00:00", 0),
    ] {
        assert_eq!(lines(query), count, "{query}");
    }
    for bad in ["source=here", "since=yesterday"] {
        curl.get(&format!("/console/audit?{bad}")).is(400);
    }

    for (question, answer) in [
        (format!("get&caller={}", dn("robot")), "Allowed by: credential"),
        (format!("get&caller={}", dn("stranger")), "Refused by: credential"),
        (format!("renew&caller={}", dn("broker")), "Allowed by"),
        ("get&caller=TOKEN:lab/a&groups=/ops".into(), "Allowed by"),
        ("get&caller=TOKEN:lab/a".into(), "Refused by"),
        ("destroy".into(), "Refused by"),
        ("get&caller=<i>".into(), r#"role="alert""#),
    ] {
        let html = page(
            &curl,
            &format!("{path}?explain={}", question.replace('<', "%3C").replace('>', "%3E")),
        );
        assert!(html.contains(answer) && !html.contains("<i>"), "{question}");
    }
    assert_eq!(audited(&site, "GET").len(), 2);

    assert!(!page(&curl, &path).contains("Key last taken"));
    let owner = site.user("owner");
    server
        .client(&owner)
        .store(Request::store("u").with("KEYRETRIEVERS", "*"), &owner.pem(PASSPHRASE))
        .unwrap();
    server.caller("robot").retrieve(Request::retrieve("u")).unwrap();
    assert!(page(&curl, &path).contains("Key last taken"));
}

#[test]
fn an_action_on_a_selection_reaches_what_was_shown_and_no_more() {
    only_procura!("has no console");
    let site = Site::new();
    let (ca, server) = (site.second_ca(), site.serve(&config()));
    let put = |role, username| server.caller(role).put(Request::put(username)).unwrap();
    let stolen = Draft::user(&dn("stolen")).signed_by(&ca);
    server.client(&stolen).put(Request::put("lab-1")).unwrap();
    [("member", "lab-2"), ("admin", "lab-3"), ("bystander", "other")]
        .into_iter()
        .for_each(|(role, name)| put(role, name));
    let curl = admin(&server);
    let path =
        found(r#"id="selection" href="([^"]+)"#, &page(&curl, &format!("{LIST}?q=lab-"))).remove(0);
    let press = |html: &str, action: &str| {
        post(&curl, &path, &[&hidden(html, "csrf"), &hidden(html, "selection"), action])
    };
    let earlier = page(&curl, &path);
    put("member", "lab-4");
    press(&earlier, "action=lock").is(409);
    let html = page(&curl, &path);
    post(&curl, &path, &[&hidden(&html, "selection"), "action=lock"]).is(403);
    server.https().holding(&site.user("member")).get(&path).is(403);

    assert!(press(&html, "action=lock&message=Incident").text.contains("locked: 4"));
    assert_eq!(listed(&curl, "show=locked"), ["lab-1", "lab-2", "lab-3", "lab-4"]);
    assert_eq!(audited(&site, "LOCK").len(), 4);
    assert!(press(&html, "action=unlock").text.contains("unlocked: 4"));
    assert!(press(&html, "action=ban").text.contains("banned: 2"));
    server.anonymous().get(Request::get("lab-2")).refused_for("banned");
    server.anonymous().get(Request::get("other")).unwrap();

    assert!(press(&html, "action=purge").text.contains("removed: 0"));
    site.trust.revoke(&ca, &[&stolen]);
    eventually("the revoked one is purged", || {
        press(&html, "action=purge").text.contains("removed: 1")
    });
    assert_eq!(listed(&curl, ""), ["lab-2", "lab-3", "lab-4", "other"]);
}

#[test]
fn a_token_made_here_enrols_a_host_which_the_overview_puts_first_until_approved() {
    only_procura!("has no console");
    let site = Site::new();
    let server = site.serve(&config());
    let (curl, path) = (admin(&server), "/console/hosts/token");
    assert!(!page(&curl, "/console").contains(r#"id="hosts""#));
    let (quiet, csrf) =
        (new_worker(&server, "workers").enrolled(), hidden(&page(&curl, "/console/hosts"), "csrf"));
    post(&curl, path, &["tag=b&uses=1"]).is(403);
    for bad in ["tag=b/*&uses=1", "tag=b&uses=0", "tag=b&uses=1&expires=soon"] {
        post(&curl, path, &[&csrf, bad]).is(400);
    }
    let reply = post(&curl, path, &[&csrf, "tag=workers&uses=1&expires=1h&needs_approval=on"]);
    let token = found(r#"id="token">([^<]+)"#, &reply.text).remove(0);
    let mut waiting = Worker::new(server.https().port, &token);
    waiting.register().is(200);
    let overview = page(&curl, "/console");
    assert_eq!(
        found(r#"href="/console/hosts/([\w-]+)""#, &overview),
        [waiting.id.as_str(), &quiet.id]
    );
    assert!(overview.contains("1 awaiting approval"));
    assert!(!(page(&curl, "/console/hosts") + &site.admin("audit").succeeds()).contains(&token));

    let badge = || {
        found(r#"<h1>.*?badge \w+">(\w+)"#, &page(&curl, &format!("/console/hosts/{}", quiet.id)))
            .remove(0)
    };
    assert!(process::poll(process::DEADLINE, || (badge() == "Silent").then_some(())).is_some());
    quiet.heartbeat().is(200);
    assert_eq!(badge(), "Active");
}
