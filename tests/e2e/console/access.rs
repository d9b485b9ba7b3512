//! Who gets in, and who is kept out.

use std::process::Command;

use super::*;
use crate::support::peers::require;
use crate::support::process::{Background, DEADLINE, poll, run};
use crate::support::server::PROCURA;
use crate::tickets;

#[test]
fn only_a_full_certificate_that_is_listed_gets_in() {
    only_procura!("has no console");
    require!(Curl);
    let site = Site::new();
    let revoked = site.user("admin");
    site.trust.revoke(&site.ca, &[&revoked]);
    let patterns = ["*/CN=admin*", "<anonymous>", "PORTAL:*"]
        .map(|each| format!("admin_clients \"{each}\"\n"));
    let lenient = "ignore_globus_limited_proxy_flag true\n";
    let server = site.serve(&format!("{}{lenient}{}", tickets::config(&site), patterns.concat()));
    server.caller("owner").put(Request::put("telltale")).unwrap();
    let (curl, holder) = (server.https(), site.user("admin"));
    assert_eq!(listed(&curl.holding(&holder.proxy(Proxy::Full)), ""), ["telltale"]);
    let path = path_of(&admin(&server), "telltale");
    let form = page(&admin(&server), &path);

    let foreign = Draft::authority(&dn("Unknown CA")).self_signed();
    let token = tickets::token(&curl, &tickets::ticket(&site, serde_json::json!({})));
    for (outsider, reason) in [
        (curl.clone(), "for the server's admins"),
        (curl.bearing(&token), "for the server's admins"),
        (curl.header("Cookie", &format!("__Host-procura-session={token}")), "session has ended"),
        (curl.holding(&site.user("owner")), "does not match admin_clients"),
        (curl.holding(&holder.proxy(Proxy::Limited)), "never an admin"),
        (curl.holding(&holder.proxy(Proxy::Independent)), "never an admin"),
        (curl.holding(&revoked), "revoked"),
        (curl.holding(&Draft::user(&dn("admin")).signed_by(&foreign)), "unknown CA"),
    ] {
        let removal = [&*hidden(&form, "csrf"), &hidden(&form, "revision"), "action=remove"];
        let reads = ["/console", LIST, &path, "/console/audit"].map(|path| outsider.get(path));
        for response in reads.into_iter().chain([post(&outsider, &path, &removal)]) {
            response.is(403);
            assert!(
                response.text.contains(reason) && !response.text.contains("telltale"),
                "{}",
                response.text
            );
        }
    }
    assert_eq!(site.listed(""), ["telltale"]);
    assert!(audited(&site, "ADMIN").iter().any(|line| line["principal"] == dn("owner")));

    let admitted = admin(&server);
    site.configure(&format!("{OPEN}{HTTPS}"));
    eventually("an admin who is struck off is out", || admitted.get("/console").status == 403);
}

#[test]
fn a_star_draws_a_warning_and_still_needs_a_certificate() {
    only_procura!("has no console");
    require!(Curl);
    let site = Site::new();
    let server = site.serve(&format!("{OPEN}{HTTPS}admin_clients \"*\"\n"));
    server.await_log("makes an admin of anybody");
    admin(&server).get("/console").is(200);
    server.https().get("/console").is(403);
}

#[test]
fn a_link_works_once_and_a_preview_does_not_spend_it() {
    only_procura!("has no console");
    require!(Curl);
    let site = Site::new();
    let server = site.serve(&config());
    let (curl, link) = (server.https(), link(&site));
    let token = link.rsplit('/').next().unwrap();
    curl.header("Sec-Purpose", "prefetch").get(&link).is(403);
    curl.header("Sec-Fetch-Site", "cross-site").get(&link).is(403);
    curl.header("Cookie", &format!("__Host-procura-session={token}")).get("/console").is(403);
    let halfway = with_cookie(&curl, &curl.get(&link));
    curl.get("/console/enter").is(403);

    let mut entries = std::thread::scope(|threads| {
        [(); 4]
            .map(|()| threads.spawn(|| halfway.get("/console/enter")))
            .map(|thread| thread.join().unwrap())
    });
    entries.sort_by_key(|response| response.status);
    assert_eq!(entries.each_ref().map(|response| response.status), [303, 403, 403, 403]);
    let cookie = entries[0].header("Set-Cookie").unwrap();
    assert!(
        cookie.starts_with("__Host-")
            && cookie.ends_with("Max-Age=28800; Path=/; Secure; HttpOnly; SameSite=Strict")
    );
    assert!(page(&with_cookie(&curl, &entries[0]), "/console").contains("ADMIN:"));
    curl.get(&link).is(403);
    let session = &found("=([0-9A-F]+);", cookie)[0];
    curl.get(&format!("/console/link/{session}")).is(403);

    let kept = site.store_files().into_values().chain([server.log().into_bytes()]);
    let kept: String = kept.map(|bytes| String::from_utf8_lossy(&bytes).into_owned()).collect();
    assert!(kept.contains("CONSOLE_SIGN_IN") && !kept.contains(token) && !kept.contains(session));
}

#[test]
fn a_session_outlasts_a_restart_and_ends_on_signing_out() {
    only_procura!("has no console");
    require!(Curl);
    let site = Site::new();
    let server = site.serve(OPEN);
    site.admin("console").fails_with("set https_listen");
    server.stop();
    site.admin("console").fails_with("no server is running");

    let server = site.serve(&config());
    let [mut first, mut second] = [(); 2].map(|()| signed_in(&server.https(), &link(&site)));
    let (unused, server) = (link(&site), server.restart());
    [first.port, second.port] = [server.https().port; 2];
    post(&first, "/console/sign-out", &[&hidden(&page(&second, "/console"), "csrf")]).is(403);
    post(&first, "/console/sign-out", &[&hidden(&page(&first, "/console"), "csrf")]).is(303);
    first.get("/console").is(403);
    second.get("/console").is(200);
    site.admin("console --sign-out-all").succeeds();
    second.get("/console").is(403);
    server.https().get(&unused).is(403);
    signed_in(&server.https(), &link(&site)).get("/console").is(200);
}

#[test]
fn a_form_needs_its_own_token_and_origin() {
    only_procura!("has no console");
    require!(Curl);
    let site = Site::new();
    let server = site.serve(&format!("{}admin_clients \"*/CN=deputy\"\n", config()));
    server.caller("owner").put(Request::put("telltale")).unwrap();
    let deputy = server.https().holding(&site.user("deputy"));
    let path = path_of(&deputy, "telltale");
    let anothers = hidden(&page(&deputy, &path), "csrf");
    for curl in [admin(&server), signed_in(&server.https(), &link(&site))] {
        let html = page(&curl, &path);
        let (token, revision) = (hidden(&html, "csrf"), hidden(&html, "revision"));
        for (sender, token) in [
            (curl.clone(), ""),
            (curl.clone(), "csrf="),
            (curl.clone(), &anothers),
            (curl.header("Origin", "https://localhost"), &token),
            (curl.header("Origin", "null"), &token),
            (curl.header("Sec-Fetch-Site", "same-site"), &token),
        ] {
            post(&sender, &path, &[token, &revision, "action=remove"]).is(403);
        }
        curl.get(&format!("{path}?{token}&{revision}&action=remove")).is(200);
        assert_eq!(site.listed(""), ["telltale"]);
        post(&curl, &path, &[&token, &revision, "action=lock"]).is(303);
    }
}

#[test]
fn the_demos_link_lets_curl_in() {
    only_procura!("has no demo");
    require!(Curl);
    let home = tempfile::tempdir().unwrap();
    let demo = Background::start(Command::new(PROCURA).arg("demo").env("TMPDIR", home.path()));
    let printed =
        poll(DEADLINE, || Some(demo.output()).filter(|text| text.contains("Ctrl-C"))).unwrap();
    let mut curl = Command::new("curl");
    curl.env_clear().current_dir(&found("cd '(.*)'", &printed)[0]);
    curl.args(["--disable", "-sSfL", "--capath", "certificates", "--cookie-jar", "jar"]);
    let html = run(curl.arg(&found(r"(https://\S+/console/\S+)", &printed)[0]), "").succeeds();
    assert!(html.contains("Upcoming expiries"), "{html}");
}
