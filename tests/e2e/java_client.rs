//! The JGlobus client, through `tests/peers/Driver.java`. Its username is always `account`.

use crate::support::peers::{Account, require};
use crate::support::*;

#[test]
fn put_get_info_change_passphrase_and_destroy() {
    require!(Java);
    let site = Site::new();
    let server = site.serve(OPEN);
    let user = site.user("owner");
    let (owner, visitor) = (Account::of(&server, &user), Account::anonymous(&server));

    owner.java(&["put", "first secret"]).succeeds();
    let info = owner.java(&["info"]).succeeds();
    assert!(info.contains(&format!("owner={}", dn("owner"))), "{info}");
    owner.java(&["change-passphrase", "first secret", "second secret"]).succeeds();

    let get = |passphrase| visitor.java(&["get", passphrase, "got.pem"]);
    get("first secret").fails_with("invalid credential passphrase");
    get("second secret").succeeds();
    visitor.credential("got.pem").assert_proxy_of(&user, &site.ca);

    owner.java(&["destroy"]).succeeds();
    server.client(&user).ask(Request::info("account")).refused();
}

#[test]
fn store_uploads_an_encrypted_key() {
    require!(Java);
    let site = Site::new();
    let server = site.serve(OPEN);
    let user = site.user("owner");
    let owner = Account::of(&server, &user);
    owner.java(&["store", "proxy.pem", PASSPHRASE]).succeeds();
    let proxy = server.anonymous().get(Request::get("account")).unwrap();
    proxy.assert_proxy_of(&user, &site.ca);
}

#[test]
fn renewal_answers_the_challenge() {
    require!(Java);
    let site = Site::new();
    let server = site.serve(OPEN);
    let user = site.user("owner");
    let put = Request::put("account").passphrase("");
    server.client(&user).put(put.with("RENEWER", dn("robot"))).unwrap();

    let robot = Account::of(&server, &site.user("robot"));
    robot.write("old.pem", &user.proxy(Proxy::Full).pem(""));
    robot.java(&["renew", "old.pem", "new.pem"]).succeeds();
    robot.credential("new.pem").assert_proxy_of(&user, &site.ca);
}

#[test]
fn trust_roots_are_fetched() {
    require!(Java);
    let site = Site::new();
    let server = site.serve(&(site.cert_dir_directive() + OPEN));
    let visitor = Account::anonymous(&server);
    visitor.java(&["trust-roots", "roots"]).succeeds();
    let fetched = site::files_under(&visitor.path("roots"));
    assert!(fetched.values().eq(site::files_under(&site.trust.path).values()));
}
