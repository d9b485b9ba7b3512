//! The console in a real browser, by keyboard alone.

use serde_json::json;

use super::*;
use crate::support::browser::Browser;
use crate::support::peers::require;

const HOSTILE: &str = r#""><script>alert(1)</script><img src=x onerror='alert(2)'>&amp;"#;
const CARD: &str = "td.name a";

/// Nothing of a user's has become markup, and nothing sticks out of a narrow screen.
#[track_caller]
fn assert_sound(browser: &mut Browser) {
    assert_eq!(browser.eval("document.querySelectorAll('script, main img, [onerror]').length"), 0);
    assert_eq!(browser.eval("document.styleSheets[0].cssRules.length > 0"), true);
    assert_eq!(browser.eval("document.documentElement.scrollWidth <= 360"), true);
}

#[test]
fn an_admin_finds_locks_and_removes_a_credential_with_a_hostile_name() {
    only_procura!("has no console");
    require!(Chromium);
    let site = Site::new();
    let server = site.serve(&config());
    let (username, name) = (format!("{HOSTILE}{}", "W".repeat(300)), "</title><b>\u{202e}gpj");
    let put =
        Request::put(&username).named(name).with("CRED_DESC", HOSTILE).with("RENEWER", HOSTILE);
    server.caller("<i>owner").put(put).unwrap();
    server.caller("other").put(Request::put("bystander")).unwrap();
    let get = || server.anonymous().get(Request::get(&username).named(name));
    let origin = format!("https://localhost:{}", server.https().port);

    let mut browser = Browser::start(&site);
    let phone = json!({"width": 360, "height": 740, "deviceScaleFactor": 1, "mobile": false});
    browser.call("Emulation.setDeviceMetricsOverride", phone);
    browser.open(&format!("{origin}{}", link(&site)));
    assert_eq!(browser.eval("location.href"), format!("{origin}/console"));
    assert_eq!(browser.eval("document.cookie"), "");
    assert_eq!(browser.text(".tile strong"), "2");
    assert_sound(&mut browser);

    browser.follow("nav a[href$=credentials]");
    browser.tab_to("[name=q]");
    browser.type_text(HOSTILE);
    browser.leave_by(Browser::enter);
    assert_eq!(browser.eval("document.querySelector('[name=q]').value"), HOSTILE);
    assert_eq!(browser.text("td.name p"), HOSTILE);
    assert!(!browser.text("table").contains("bystander"));
    assert_sound(&mut browser);

    browser.follow(CARD);
    assert_eq!(browser.text("h1 bdi"), username);
    assert_eq!(browser.text("h1 .tag"), r"</title><b>\u{202e}gpj");
    browser.tab_to("#message");
    browser.type_text(HOSTILE);
    browser.leave_by(Browser::enter);
    assert!(browser.text(".notice").ends_with(HOSTILE));
    assert_sound(&mut browser);
    get().refused_with("credential locked");
    browser.follow("#unlock");
    get().unwrap();
    browser.tab_to(".actions summary");
    browser.enter();
    browser.follow("#remove");
    assert_eq!(site.listed(""), ["bystander"]);
    browser.follow("nav a[href$=audit]");
    assert!(browser.text("tbody tr").contains(&format!("REMOVE {HOSTILE}")));
    assert_sound(&mut browser);

    for request in browser.events("Network.requestWillBeSent") {
        assert!(request["request"]["url"].as_str().unwrap().starts_with(&origin), "{request}");
    }
    let complaints =
        [browser.events("Log.entryAdded"), browser.events("Page.javascriptDialogOpening")].concat();
    assert!(complaints.is_empty(), "{complaints:?}");
    let planted = "const s = document.createElement('script'); s.text = 'window.ran = true';
        document.body.append(s); window.ran ?? false";
    assert_eq!(browser.eval(planted), false);

    browser.follow(".who button");
    browser.open(&origin);
    assert_eq!(browser.text("h1"), "Sign in");
}

#[test]
fn an_admin_approves_and_revokes_a_host_with_a_hostile_name() {
    only_procura!("has no console");
    require!(Chromium);
    let site = Site::new();
    let server = site.serve(&config());
    let mut host = hosts::new_worker(&server, "workers --needs-approval");
    let mut hello = host.hello();
    hello["deviceid"] = json!(HOSTILE);
    let answer = host.answer_to(&host.tell(&hello).is(200));
    host.finish(&answer).is(200);

    let mut browser = Browser::start(&site);
    let phone = json!({"width": 360, "height": 740, "deviceScaleFactor": 1, "mobile": false});
    browser.call("Emulation.setDeviceMetricsOverride", phone);
    browser.open(site.admin("console").succeeds().trim_end());
    browser.follow("nav a[href$=hosts]");
    assert_sound(&mut browser);
    browser.follow(CARD);
    assert_eq!(browser.text("h1 bdi"), HOSTILE);
    browser.follow("#approve");
    host.finish(&answer).is(200);
    host.bind().is(200);
    host.post("/api/sysinfo", json!({ HOSTILE: "W".repeat(300) })).is(200);
    browser.tab_to(".actions summary");
    browser.enter();
    browser.follow("#revoke");
    assert_sound(&mut browser);
    host.heartbeat().fails(401, "revoked");
}

#[test]
fn another_sites_page_can_neither_spend_a_link_nor_submit_a_form() {
    only_procura!("has no console");
    require!(Chromium);
    let site = Site::new();
    let server = site.serve(&config());
    server.caller("owner").put(Request::put("telltale")).unwrap();
    let link = site.admin("console").succeeds().trim_end().to_owned();
    let elsewhere = |html: &str| format!("file://{}", site.write("elsewhere.html", html).display());

    let mut browser = Browser::start(&site);
    browser.open(&elsewhere(&format!("<img src='{link}'><a href='{link}'>mail</a>")));
    browser.follow("a");
    assert_eq!(browser.text("h1"), "Open the console?");
    browser.follow("a.button");
    browser.follow("nav a[href$=credentials]");
    browser.follow(CARD);

    // Even with the whole form, token and all.
    let copy = "const form = document.querySelector('#remove').form;
        form.outerHTML.replace('action=\"/', `action=\"${location.origin}/`)";
    let form = browser.eval(copy);
    browser.open(&elsewhere(form.as_str().unwrap()));
    browser.follow("#remove");
    assert!(browser.text("main").contains("another site's page"));
    assert_eq!(site.listed(""), ["telltale"]);
    browser.open(&link);
    assert!(browser.text("main").contains("This link has been used"));
}
