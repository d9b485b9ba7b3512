//! What the pages show, and what their forms do.

use std::os::unix::fs::PermissionsExt;

use super::*;
use crate::cluster::{machines, start};
use crate::support::peers::require;
use crate::support::postgres::Postgres;

#[test]
fn the_list_is_searched_sorted_and_paged_over_more_than_one_reading() {
    only_procura!("has no console");
    require!(Curl);
    let site = Site::new();
    let server = site.serve(&config());
    let (curl, owner) = (admin(&server), site.user("owner"));
    assert!(page(&curl, LIST).contains("No credentials yet"));

    // More changes at once than the server keeps word of.
    std::fs::create_dir(site.path("old")).unwrap();
    let (pem, names) = (owner.proxy(Proxy::Full).pem(""), (0..1120).map(|n| format!("u{n:04}")));
    let names: Vec<_> = names.collect();
    for name in &names {
        site.write(&format!("old/{name}.creds"), &pem);
        site.write(
            &format!("old/{name}.data"),
            format!("OWNER={}\nLIFETIME=60\nUSERNAME={name}\nEND_OPTIONS\n", dn("owner")),
        );
    }
    site.admin("import old").succeeds();
    eventually("all are listed", || page(&curl, LIST).contains("of 1,120"));
    assert_eq!(listed(&curl, ""), names[..50]);
    assert_eq!(listed(&curl, "page=2"), names[50..100]);
    assert_eq!(listed(&curl, "page=999999999999"), names[1100..]);
    assert_eq!(listed(&curl, "q=U011"), names[110..120]);

    let other = site.user("other");
    let soon = Draft::proxy(&other, Proxy::Full).valid(-HOUR, HOUR);
    let put = Request::put("zed").named("grid").with("CRED_DESC", "Nightly Übertragung");
    server.client(&other).begin_put(&put).unwrap().finish(soon, &other).unwrap();
    for query in ["q=%C3%BCbertragung+NIGHT", "q=grid", "q=CN%3Dother", "show=expiring"] {
        assert_eq!(listed(&curl, query), ["zed"], "{query}");
    }
    assert_eq!(listed(&curl, "sort=expires")[..2], ["zed", "u0000"]);
    assert!(listed(&curl, "q=nightly+u0001").is_empty());
    site.admin("lock -l u0007").succeeds();
    assert_eq!(listed(&curl, "show=locked"), ["u0007"]);
    server.client(&other).ask(Request::destroy("zed").named("grid")).unwrap();
    assert!(listed(&curl, "q=zed").is_empty());

    for query in
        ["page=-1", "page=x", "show=x", "sort=x", "q=a&q=b", &format!("q={}", "a+".repeat(17))]
    {
        curl.get(&format!("{LIST}?{query}")).is(400);
    }
    for handle in ["x", &"0".repeat(64)] {
        curl.get(&format!("{LIST}/{handle}")).is(404);
    }
}

#[test]
fn an_act_is_audited_under_its_admin_and_spares_a_credential_that_has_changed() {
    only_procura!("has no console");
    require!(Curl);
    let site = Site::new();
    let server = site.serve(&config());
    let (curl, owner) = (admin(&server), server.caller("owner"));
    let get = || server.anonymous().get(Request::get("telltale"));
    owner.put(Request::put("telltale")).unwrap();
    let path = path_of(&curl, "telltale");
    get().unwrap();
    act(&curl, &path, "action=lock&message=two%0Alines").is(400);
    act(&curl, &path, "action=other").is(400);
    act(&curl, &path, "action=lock&message=Call+security").is(303);
    get().refused_with("Call security");
    act(&curl, &path, "action=unlock").is(303);
    get().unwrap();

    let html = page(&curl, &path);
    assert_eq!(
        found("<strong><bdi>([A-Z]+)<", &html),
        ["GET", "UNLOCK", "GET", "LOCK", "GET", "PUT"]
    );
    owner.put(Request::put("telltale")).unwrap();
    post(&curl, &path, &[&hidden(&html, "csrf"), &hidden(&html, "revision"), "action=remove"])
        .is(409);
    get().unwrap();
    act(&curl, &path, "action=remove").is(303);
    get().refused();
    for command in ["LOCK", "UNLOCK", "REMOVE"] {
        let [line] = &audited(&site, command)[..] else { panic!("not one {command}") };
        assert_eq!(
            [&line["principal"], &line["rule"], &line["source"]],
            [&dn("admin"), "admin_clients", "127.0.0.1"]
        );
    }
}

#[test]
fn the_trail_is_filtered_and_paged() {
    only_procura!("has no console");
    require!(Curl);
    let site = Site::new();
    let server = site.serve(&config());
    (0..52).for_each(|number| drop(server.anonymous().get(Request::get(&format!("u{number}")))));
    let curl = admin(&server);
    let usernames = |html: &str| found(r"<bdi>(u\d+)<", html);
    let newest = page(&curl, "/console/audit?outcome=refused&command=get");
    assert_eq!((usernames(&newest).len(), &*usernames(&newest)[0]), (50, "u51"));
    let older = found(r#"href="([^"]*)">Older"#, &newest)[0].replace("&amp;", "&");
    assert_eq!(usernames(&page(&curl, &older)), ["u1", "u0"]);
    assert_eq!(usernames(&page(&curl, "/console/audit?username=u7&principal=anon")), ["u7"]);
    assert!(usernames(&page(&curl, "/console/audit?outcome=granted")).is_empty());
    curl.get("/console/audit?outcome=x").is(400);
}

#[test]
fn the_overview_counts_and_warns_and_no_page_shows_a_key() {
    only_procura!("has no console");
    require!(Curl);
    let site = Site::new();
    let server = site.serve(&config());
    let (curl, owner) = (admin(&server), site.user("owner"));
    server.client(&owner).store(Request::store("bare"), &owner.pem("")).unwrap();
    server.caller("other").put(Request::put("sound")).unwrap();
    server.anonymous().get(Request::get("nobody")).refused();
    std::fs::set_permissions(site.path("hostkey.pem"), PermissionsExt::from_mode(0o644)).unwrap();
    eventually("the files are checked", || {
        page(&curl, "/console").contains("can read or write the host key")
    });
    let html = page(&curl, "/console");
    assert_eq!(found(r"</span><strong>(\d+)", &html), ["2", "0", "0", "0"]);
    assert!(html.contains("2 granted</span>") && html.contains("1 refused or failed"), "{html}");
    assert!(
        html.contains(r#"<rect class="good""#) && !html.contains("have been revoked"),
        "{html}"
    );

    let path = path_of(&curl, "bare");
    for path in ["/console", LIST, &path, "/console/audit"] {
        let html = page(&curl, path);
        assert!(
            !html.contains("PRIVATE KEY")
                && owner.key_pem("").lines().all(|line| line.len() < 16 || !html.contains(line))
        );
    }
    assert!(page(&curl, &path).contains(&dn("Root CA")));
    site.trust.revoke(&site.ca, &[&owner]);
    eventually("the revocation shows", || page(&curl, "/console").contains("have been revoked: 1"));
    assert_eq!(listed(&curl, "show=revoked"), ["bare"]);
}

#[test]
fn sessions_forms_and_changes_hold_on_every_server() {
    only_procura!("has no console");
    require!(Curl);
    let Some(database) = Postgres::start() else { return };
    let (sites, shared) = machines(&database);
    let [a, b] = start(&sites, &format!("{shared}{HTTPS}"));
    let link = link(a.site);
    let on_b = signed_in(&b.https(), &link);
    a.https().get(&link).is(403);
    let mut on_a = on_b.clone();
    on_a.port = a.https().port;

    assert!(listed(&on_b, "").is_empty());
    for username in ["damaged", "telltale"] {
        a.caller("owner").put(Request::put(username)).unwrap();
    }
    eventually("another server's uploads show", || listed(&on_b, "") == ["damaged", "telltale"]);
    let (path, damaged) = (path_of(&on_a, "telltale"), path_of(&on_a, "damaged"));
    let html = page(&on_b, &path);
    post(&on_a, &path, &[&hidden(&html, "csrf"), &hidden(&html, "revision"), "action=lock"])
        .is(303);
    assert_eq!(listed(&on_a, "show=locked"), ["telltale"]);
    eventually("its lock shows", || listed(&on_b, "show=locked") == ["telltale"]);
    act(&on_a, &path, "action=remove").is(303);
    eventually("its removal shows", || listed(&on_b, "") == ["damaged"]);

    let table = format!("procura_rows_{}", database.sql("SELECT key_id FROM procura_store"));
    let key = damaged.rsplit('/').next().unwrap();
    database.sql(&format!("UPDATE {table} SET sealed = 'junk' WHERE key = '\\x01{key}'"));
    eventually("damage shows", || page(&on_b, "/console").contains("damaged records: 1"));
    on_b.get(&damaged).is(500);
}
