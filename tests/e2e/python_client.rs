//! The Python client, through `tests/peers/driver.py`. Its username is always `account`.

use crate::support::peers::{Account, require};
use crate::support::*;

#[test]
fn info_change_passphrase_logon_and_destroy() {
    require!(Python);
    let site = Site::new();
    let server = site.serve(OPEN);
    let user = site.user("owner");
    server.client(&user).put(Request::put("account")).unwrap();
    let (owner, visitor) = (Account::of(&server, &user), Account::anonymous(&server));

    let info = owner.python(&["info"]).succeeds();
    assert!(info.contains("True") && info.contains(&dn("owner")), "{info}");
    owner.python(&["change-passphrase", PASSPHRASE, "second secret"]).succeeds();

    let logon = |passphrase| visitor.python(&["logon", passphrase, "got.pem"]);
    logon(PASSPHRASE).fails_with("invalid credential passphrase");
    logon("second secret").succeeds();
    visitor.credential("got.pem").assert_proxy_of(&user, &site.ca);

    owner.python(&["destroy"]).succeeds();
    server.client(&user).ask(Request::info("account")).refused();
}

#[test]
fn store_uploads_an_encrypted_key() {
    require!(Python);
    let site = Site::new();
    let server = site.serve(OPEN);
    let user = site.user("owner");
    let owner = Account::of(&server, &user);
    owner.write("locked.pem", &user.key_pem(PASSPHRASE));
    owner.python(&["store", "usercert.pem", "locked.pem"]).succeeds();
    let proxy = server.anonymous().get(Request::get("account")).unwrap();
    proxy.assert_proxy_of(&user, &site.ca);
}

#[test]
fn trust_roots_are_listed() {
    require!(Python);
    let site = Site::new();
    let server = site.serve(&(site.cert_dir_directive() + OPEN));
    let names = Account::anonymous(&server).python(&["trust-roots"]).succeeds();
    let hash = site.ca.cert.subject_name_hash();
    for extension in ["0", "signing_policy"] {
        assert!(names.contains(&format!("{hash:08x}.{extension}")), "{names}");
    }
}

#[test]
fn logon_bootstraps_an_empty_machine() {
    require!(Python);
    let site = Site::new();
    let server = site.serve(&(site.cert_dir_directive() + OPEN));
    let user = site.user("owner");
    server.client(&user).put(Request::put("account")).unwrap();
    let mut newcomer = Account::anonymous(&server);
    newcomer.cert_dir = newcomer.path("certificates");
    newcomer.python(&["bootstrap", PASSPHRASE, "got.pem"]).succeeds();
    newcomer.credential("got.pem").assert_proxy_of(&user, &site.ca);
}
