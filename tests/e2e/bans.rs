//! Bans: who is kept out, what is withheld, and that everybody else is served as before.

use openssl::hash::MessageDigest;
use serde_json::{Value, json};

use crate::cluster::{machines, start};
use crate::online_ca::{assert_certifies, authority};
use crate::support::peers::require;
use crate::support::postgres::Postgres;
use crate::support::process::{Finished, run};
use crate::support::*;
use crate::tickets;

const BANNED: &str = "is banned from this server";

#[track_caller]
pub fn ban(site: &Site, name: &str) -> String {
    admin(site, &["ban", "-o", name]).succeeds()
}

#[track_caller]
pub fn unban(site: &Site, name: &str) {
    admin(site, &["unban", "-o", name]).succeeds();
}

/// Unlike [`Site::admin`], this takes arguments that hold spaces.
fn admin(site: &Site, arguments: &[&str]) -> Finished {
    run(site.command("procura").args(["admin", "-s", "store"]).args(arguments), "")
}

fn as_json(site: &Site, task: &str) -> Value {
    serde_json::from_str(&site.admin(&format!("--json {task}")).succeeds()).unwrap()
}

fn without_passphrase(username: &str) -> Request {
    Request::get(username).passphrase("")
}

#[test]
fn a_banned_identity_is_refused_every_command_by_any_proxy_until_it_is_unbanned() {
    only_procura!("has no bans");
    let site = Site::new();
    let server = site.serve(&format!("{OPEN}{}", site.cert_dir_directive()));
    let (thief, other) = (site.user("thief"), server.caller("thief2"));
    server.client(&thief).put(Request::put("own")).unwrap();
    other.put(Request::put("u")).unwrap();

    let said = admin(&site, &["ban", "-o", &dn("thief"), "-m", "Ask the help desk."]).succeeds();
    assert!(said.contains("withheld: 1."), "{said}");
    let independent = thief.proxy(Proxy::Independent);
    let deep = (0..5).fold(independent.clone(), |above, _| above.proxy(Proxy::Independent));
    for credential in [&thief, &thief.proxy(Proxy::Limited), &independent, &deep] {
        for request in [
            Request::get("u"),
            Request::put("own"),
            Request::info("own"),
            Request::destroy("own"),
            Request::change_passphrase("own", "a new passphrase"),
            Request::store("new"),
            Request::retrieve("u"),
            Request::trust_roots(),
        ] {
            server.client(credential).ask(request).refused_with("Ask the help desk.");
        }
    }
    other.get(Request::get("u")).unwrap();

    unban(&site, &dn("thief"));
    server.client(&thief).get(Request::get("own")).unwrap();
    admin(&site, &["unban", "-o", &dn("thief")]).fails_with("there is no ban");

    let line = |conditions| as_json(&site, &format!("audit -n 1 {conditions}"));
    assert_eq!(line("--command BAN")["detail"], format!("{}: Ask the help desk.", dn("thief")));
    assert_eq!(line("--command UNBAN")["detail"], dn("thief"));
    let refusal = line("--command DESTROY -l own");
    assert_eq!([&refusal["outcome"], &refusal["rule"]], ["refused", "a ban"]);
}

#[test]
fn a_ban_ends_the_requests_that_are_under_way() {
    only_procura!("has no bans");
    let site = Site::new();
    let server = site.serve(OPEN);
    let user = site.user("thief");
    let (thief, other) = (server.client(&user), server.caller("other"));
    thief.put(Request::put("own")).unwrap();
    other.put(Request::put("u")).unwrap();
    let [by_thief, of_thief, mut unrelated] = [(&thief, "u"), (&other, "own"), (&other, "u")]
        .map(|(client, username)| client.begin(&Request::get(username)).unwrap().0);
    let put = thief.begin_put(&Request::put("put")).unwrap();
    let (mut store, _) = thief.begin(&Request::store("store")).unwrap();

    ban(&site, &dn("thief"));
    let request = wire::certificate_request(&keys::spare(), MessageDigest::sha256());
    for mut get in [by_thief, of_thief] {
        get.exchange(&request).refused_for(BANNED);
    }
    put.finish(Draft::proxy(&user, Proxy::Full), &user).refused_for(BANNED);
    store.exchange(format!("{}\0", user.pem(""))).refused_for(BANNED);
    assert_eq!(site.listed(""), ["own", "u"]);
    unrelated.send(&request).unwrap();
    unrelated.chain().unwrap();
}

#[test]
fn nothing_that_a_banned_identity_owns_or_that_certifies_it_is_released() {
    only_procura!("has no bans");
    let site = Site::new();
    let server = site.serve(&format!("{OPEN}check_multiple_credentials true\n"));
    let (banned, other) = (site.user("banned"), site.user("other"));
    let independent = banned.proxy(Proxy::Independent);
    let cases = [
        ("owned", &banned, &other),
        ("owned-by-proxy", &independent, &other),
        ("certifying", &other, &banned),
        ("certifying-proxy", &other, &independent),
    ];
    let upload = |username| Request::put(username).with("KEYRETRIEVERS", "*");
    for (username, owner, source) in cases {
        server.client(owner).put_from(upload(username), source).unwrap();
    }
    server.client(&other).put(upload("sound")).unwrap();
    server.client(&banned).put(upload("named").named("a")).unwrap();
    let portal = server.caller("portal");
    portal.get(Request::get("owned")).unwrap();

    assert_eq!(as_json(&site, &format!("ban -o {}", dn("banned")))["credentials"], 5);
    for (username, ..) in cases {
        portal.get(Request::get(username)).refused_for(BANNED);
        portal.retrieve(Request::retrieve(username)).refused_for(BANNED);
    }
    let guess = Request::get("owned").passphrase("a wrong guess");
    portal.get(guess).refused_with("invalid credential passphrase");
    portal.retrieve(Request::retrieve("sound")).unwrap();
    portal.get(Request::get("named")).refused_for(BANNED);
    server.client(&other).put(upload("named").named("b")).unwrap();
    portal.get(Request::get("named")).unwrap().assert_proxy_of(&other, &site.ca);

    let explain = |flags: &str, status| -> Value {
        let said = site.admin(&format!("explain get --json {flags}")).exits_with(status);
        serde_json::from_str(&said).unwrap()
    };
    let of_credential = explain("-l certifying --anonymous", 3);
    assert_eq!(of_credential["decided_by"], "a ban");
    assert_eq!(of_credential["credential"]["ban"]["name"], dn("banned"));
    assert_eq!(explain(&format!("-l sound --caller {}", dn("banned")), 3)["decided_by"], "a ban");
    assert_eq!(explain("-l sound --anonymous", 0)["credential"]["ban"], Value::Null);

    let said = site.admin("export exported").exits_with(1);
    assert!(said.contains("2 exported, 5 left out") && said.contains("has no bans"), "{said}");
}

#[test]
fn a_banned_identity_cannot_answer_the_challenge_or_renew() {
    only_procura!("has no bans");
    let site = Site::new();
    let server = site.serve(OPEN);
    let [banned, other] = ["banned", "other"].map(|role| {
        let user = site.user(role);
        server.client(&user).put(Request::put(role).passphrase("").with("RENEWER", "*")).unwrap();
        user
    });
    ban(&site, &dn("banned"));
    ban(&site, &dn("rogue"));
    let renew = |robot, prover, username| {
        server.caller(robot).proving(prover).get(without_passphrase(username))
    };
    renew("robot", &banned, "banned").refused_for(BANNED);
    renew("robot", &banned, "other").refused_for(BANNED);
    renew("rogue", &other, "other").refused_for(BANNED);
    renew("robot", &other, "other").unwrap();
}

#[test]
fn the_online_ca_does_not_certify_a_banned_name_whoever_chooses_it() {
    only_procura!("has no bans");
    let site = Site::new();
    let config = authority(&site);
    let server = site.serve(&config);
    let (mut begun, _) = server.caller("portal").begin(&without_passphrase("owner")).unwrap();
    ban(&site, &dn("owner"));
    let request = wire::certificate_request(&keys::spare(), MessageDigest::sha256());
    begun.exchange(request).refused_for(BANNED);
    server.caller("portal").ask(without_passphrase("owner")).refused_for(BANNED);
    site.admin(&format!("explain get -n -l owner --caller {}", dn("portal"))).fails_with(BANNED);
    unban(&site, &dn("owner"));
    let got = server.caller("portal").get(without_passphrase("owner")).unwrap();
    assert_certifies(&server, &got, "owner");
    server.stop();

    let chosen = Draft::user(&dn("chosen")).key(keys::spare()).signed_by(&site.ca);
    let canned = site.write("canned", chosen.cert_pem());
    let program = site.script("issuer", &format!("cat >/dev/null; cat {}", canned.display()));
    let others = config.lines().filter(|line| !line.starts_with("certificate_issuer"));
    let others = others.collect::<Vec<_>>().join("\n");
    let server = site.serve(&format!("{others}\ncertificate_issuer_program {program}\n"));
    server.caller("portal").get(without_passphrase("owner")).unwrap();
    ban(&site, &dn("chosen"));
    let (mut begun, _) = server.caller("portal").begin(&without_passphrase("owner")).unwrap();
    let request = wire::certificate_request(&keys::spare(), MessageDigest::sha256());
    begun.exchange(request).refused_for(BANNED);
}

#[test]
fn a_name_is_banned_in_any_spelling_and_a_likely_mistake_is_refused() {
    only_procura!("has no bans");
    let site = Site::new();
    let server = site.serve(OPEN);
    let client = server.caller("Zoë a+b");
    client.put(Request::put("u")).unwrap();
    let printed = dn(r"Zo\xC3\xAB a\+b");
    for spelling in [&printed, &dn("Zoë a+b"), " /dc=org/dc=EXAMPLE/cn=ZOË  A+B\n"] {
        assert!(ban(&site, spelling).contains("withheld: 1."), "{spelling}");
        client.ask(Request::info("u")).refused_for(BANNED);
        unban(&site, &printed);
        client.ask(Request::info("u")).unwrap();
    }
    for (mistake, words) in [
        (format!("{printed}/CN=12345"), "proxy's subject"),
        ("CN=Zoë,DC=example,DC=org".into(), "with slashes"),
        (dn("*"), "pattern"),
        ("AGENT:workers/*".into(), "no wildcard"),
    ] {
        admin(&site, &["ban", "-o", &mistake]).fails_with(words);
    }
    assert_eq!(site.admin("bans").succeeds(), "No bans.\n");

    let said = admin(&site, &["ban", "--exact", "-o", &format!("{printed}/CN=12345")]).succeeds();
    assert!(said.contains("No stored credential has this name"), "{said}");
    client.ask(Request::info("u")).unwrap();
}

#[test]
fn the_https_port_refuses_banned_callers_owners_and_portals() {
    only_procura!("has no bans");
    require!(Curl);
    let site = Site::new();
    let server = site.serve(&tickets::config(&site));
    server.caller("owner").put(tickets::for_the_gateway("u")).unwrap();
    let curl = server.https();
    let (owner, ticket) = (curl.holding(&site.user("owner")), tickets::ticket(&site, json!({})));
    let bearer = curl.bearing(&tickets::token(&curl, &ticket));
    let user = json!({"username": "u"});
    let begun = owner.json("POST", "/api/v1/delegations", &user).is(201);

    ban(&site, &dn("owner"));
    let signed = json!({"delegation": begun["delegation"], "chain": site.ca.cert_pem()});
    let change = json!({"username": "u", "passphrase": PASSPHRASE, "new_passphrase": "another"});
    for response in [
        owner.draw(user.clone()),
        owner.get("/api/v1/credentials?username=u"),
        owner.send("DELETE", "/api/v1/credentials?username=u", None),
        owner.json("PATCH", "/api/v1/credentials", &change),
        owner.json("POST", "/api/v1/delegations", &user),
        owner.json("POST", "/api/v1/credentials", &signed),
        bearer.draw(user.clone()),
    ] {
        assert_eq!(response.is(403)["error"], "banned");
    }
    unban(&site, &dn("owner"));
    ban(&site, "PORTAL:rival");
    bearer.draw(user.clone()).is(200);

    ban(&site, "PORTAL:gateway");
    assert_eq!(bearer.draw(user).is(403)["error"], "banned");
    tickets::exchange(&curl, &ticket).is(403);
    assert_eq!(as_json(&site, "audit -n 1 --command TICKET")["rule"], "a ban");
}

#[test]
fn a_ban_put_with_the_server_stopped_outlasts_a_restore_and_a_new_seal_key() {
    only_procura!("has no bans");
    let site = Site::new();
    site.serve(OPEN).stop();
    ban(&site, &dn("thief"));
    site.admin("backup copy").succeeds();
    unban(&site, &dn("thief"));
    site.admin("restore copy --replace").succeeds();
    site.admin("rotate-key").succeeds();

    let bans = as_json(&site, "bans");
    assert_eq!(bans[0]["name"], dn("thief"));
    assert!(bans[0]["by"].as_str().unwrap().starts_with("ADMIN:"), "{bans}");
    let server = site.serve(OPEN);
    server.caller("thief").put(Request::put("u")).refused_for(BANNED);
    server.caller("other").put(Request::put("u")).unwrap();
}

#[test]
fn a_ban_holds_on_every_server_at_once_even_if_its_row_is_damaged() {
    only_procura!("has no database");
    let Some(database) = Postgres::start() else { return };
    let (sites, config) = machines(&database);
    let [a, b] = start(&sites, &config);
    let (thief, portal) = (b.caller("thief"), b.anonymous());
    thief.put(Request::put("own")).unwrap();
    a.caller("other").put(Request::put("u")).unwrap();
    portal.get(Request::get("own")).unwrap();

    ban(&sites[0], &dn("thief"));
    thief.get(Request::get("u")).refused_for(BANNED);
    portal.get(Request::get("own")).refused_for(BANNED);

    let table = format!("procura_rows_{}", database.sql("SELECT key_id FROM procura_store"));
    database.sql(&format!("UPDATE {table} SET sealed = sealed || 'x' WHERE get_byte(key, 0) = 4"));
    thief.get(Request::get("u")).refused_for("damaged");
    portal.get(Request::get("own")).refused_for("damaged");
    portal.get(Request::get("u")).unwrap();
    sites[0].admin("bans").fails_with("damaged");

    a.stop();
    unban(&sites[0], &dn("thief"));
    thief.get(Request::get("own")).unwrap();
}
