//! System passwords as proof, for stored credentials and for the online CA.

use crate::online_ca::{assert_certifies, authority};
use crate::support::pam::{self, PASSWORD};
use crate::support::peers::{Account, require};
use crate::support::*;

fn logon(user: &str) -> Request {
    Request::get(user).passphrase(PASSWORD)
}

#[test]
fn the_stock_client_bootstraps_trust_and_logs_on_with_a_password() {
    only_procura!("has no private PAM directory");
    require!(C);
    require!(Pam);
    let site = Site::new();
    let config = authority(&site) + &pam::directives(&site, "required");
    let server = site.serve(&(config + &site.cert_dir_directive()));
    let mut newcomer = Account::anonymous(&server);
    newcomer.cert_dir = newcomer.path("certificates");

    let line = "myproxy-logon -b -T -S -l owner -o got.pem";
    newcomer.shell(line, "wrong password").fails_with("invalid password");
    newcomer.shell(line, PASSWORD).succeeds();

    let got = newcomer.credential("got.pem");
    assert_certifies(&server, &got, "owner");
    assert!(!server.log().contains(PASSWORD));
}

#[test]
fn the_ca_needs_the_password_a_live_account_and_a_mapping() {
    only_procura!("has no private PAM directory");
    require!(Pam);
    let site = Site::new();
    let server = site.serve(&(authority(&site) + &pam::directives(&site, "required")));
    let client = server.anonymous();

    assert_certifies(&server, &client.get(logon("owner")).unwrap(), "owner");
    for request in [logon("expired"), logon("owner").passphrase(""), Request::get("stranger")] {
        client.get(request).refused_with("invalid password");
    }
    client.get(logon("stranger")).refused_with("unknown username: stranger");
    // `required` binds even a trusted retriever.
    server.caller("portal").get(Request::get("owner")).refused_with("invalid password");
}

#[test]
fn sufficient_admits_a_password_beside_the_other_ways_in() {
    only_procura!("has no private PAM directory");
    require!(Pam);
    let site = Site::new();
    let server = site.serve(&(authority(&site) + &pam::directives(&site, "sufficient")));
    let owner = site.user("owner");
    server.client(&owner).put(Request::put("plain").passphrase("")).unwrap();
    server.client(&owner).put(Request::put("sealed")).unwrap();
    let client = server.anonymous();

    client.get(logon("owner")).unwrap();
    server.caller("portal").get(Request::get("owner")).unwrap();
    client.get(logon("plain")).unwrap().assert_proxy_of(&owner, &site.ca);
    client.get(Request::get("plain")).refused_with("invalid password");
    client.get(Request::get("sealed")).unwrap();
    client.get(logon("sealed")).refused_with("invalid credential passphrase");
}

#[test]
fn required_wants_one_text_that_is_both_passphrase_and_password() {
    only_procura!("has no private PAM directory");
    require!(Pam);
    let site = Site::new();
    let server = site.serve(&(pam::directives(&site, "required") + OPEN));
    let owner = server.caller("owner");
    owner.put(Request::put("same").passphrase(PASSWORD)).unwrap();
    owner.put(Request::put("other")).unwrap();

    owner.get(logon("same")).unwrap();
    owner.get(Request::get("other")).refused_with("invalid password");
    owner.get(logon("other")).refused_with("invalid credential passphrase");
    owner.ask(Request::change_passphrase("other", PASSWORD)).refused_with("invalid password");
    owner.ask(Request::change_passphrase("same", PASSPHRASE).passphrase(PASSWORD)).unwrap();
}

#[test]
fn a_stuck_module_or_a_missing_service_admits_nobody() {
    only_procura!("has no private PAM directory");
    require!(Pam);
    let site = Site::new();
    let config = authority(&site) + &pam::directives(&site, "required");
    let server = site.serve(&(config + "callout_timeout 3"));

    server.anonymous().get(logon("stuck")).refused_for("PAM did not answer");
    std::fs::remove_file(site.path("pam.d/site")).unwrap();
    server.anonymous().get(logon("owner")).refused_for("its log has the cause");
    server.await_log("PAM cannot be used");
    server.stop();
}

#[test]
fn a_caller_that_the_lists_keep_out_never_reaches_pam() {
    only_procura!("has no private PAM directory");
    require!(Pam);
    let site = Site::new();
    let config = authority(&site)
        .replace("authorized_retrievers \"*\"", "authorized_retrievers */CN=portal");
    let server = site.serve(&(config + &pam::directives(&site, "sufficient")));

    server.anonymous().get(logon("owner")).refused_for("not authorized");
    assert!(!site.path("auth.asked").exists());
}
