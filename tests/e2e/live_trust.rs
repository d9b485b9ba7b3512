//! Changes to the trust directory and the host certificate under a running server, and the
//! second verification of a stored chain when it is released.

use openssl::ssl::SslVersion;

use crate::support::trust_dir::REVOKED_AGO;
use crate::support::*;

/// Stores a credential from a second CA, then lets `spoil` act on that CA and user. Both the
/// user's connections and the release of the stored chain must come to fail for `cause`.
fn takes_effect(cause: &str, spoil: fn(&Site, &Credential, &Credential)) {
    let site = Site::new();
    let ca = site.second_ca();
    let user = Draft::user(&dn("owner")).signed_by(&ca);
    let server = site.serve(OPEN);
    let (owner, portal) = (server.client(&user), server.caller("portal"));
    owner.put(Request::put("u")).unwrap();
    portal.get(Request::get("u")).unwrap();

    spoil(&site, &ca, &user);
    let info = || owner.ask(Request::info("u"));
    eventually("the owner is refused", || info().is_err());
    info().refused_for(cause);
    portal.get(Request::get("u")).refused_for(cause);
}

#[test]
fn a_new_crl_stops_connections_and_releases() {
    takes_effect("revoked", |site, ca, user| site.trust.revoke(ca, &[user]));
}

#[test]
fn an_expired_crl_stops_connections_and_releases() {
    takes_effect("CRL", |site, ca, _| site.trust.expire_crl(ca));
}

#[test]
fn a_removed_ca_stops_connections_and_releases() {
    takes_effect("not trusted", |site, ca, _| site.trust.remove(ca, "0"));
}

#[test]
fn a_removed_signing_policy_stops_connections_and_releases() {
    takes_effect("signing policy", |site, ca, _| {
        site.trust.remove(ca, "signing_policy");
    });
}

#[test]
fn a_narrowed_signing_policy_stops_connections_and_releases() {
    takes_effect("signing policy", |site, ca, _| {
        site.trust.set_signing_policy(ca, "/DC=net/*");
    });
}

#[test]
fn a_crl_overwritten_in_place_is_noticed() {
    let site = Site::new();
    let (user, crl) = (site.user("owner"), site.trust.file(&site.ca, "r0"));
    site.trust.revoke(&site.ca, &[&user]);
    let revoking = std::fs::read(&crl).unwrap();
    site.trust.revoke(&site.ca, &[&site.user("other")]);
    let server = site.serve(OPEN);
    let owner = server.client(&user);
    owner.put(Request::put("u")).unwrap();

    // This changes neither the directory nor the size of the file.
    std::fs::write(&crl, revoking).unwrap();
    let info = || owner.ask(Request::info("u"));
    eventually("the owner is refused", || info().is_err());
}

#[test]
fn a_new_ca_is_trusted_and_handed_out_without_a_restart() {
    let site = Site::new();
    let server = site.serve(&(site.cert_dir_directive() + OPEN));
    let ca = Draft::authority(&dn("New CA")).self_signed();
    let owner = server.client(&Draft::user(&dn("owner")).signed_by(&ca));
    owner.put(Request::put("u")).refused_for("not trusted");

    site.trust.add(&ca);
    eventually("the CA is trusted", || owner.put(Request::put("u")).is_ok());
    eventually("the CA is handed out", || {
        let roots = owner.ask(Request::trust_roots()).unwrap();
        let name = format!("{:08x}.0", ca.cert.subject_name_hash());
        roots.field("TRUSTED_CERTS").contains(&name)
    });
}

#[test]
fn a_new_host_certificate_is_served_without_a_restart() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let renewed = Draft::host(&dn("localhost")).signed_by(&site.ca);
    site.install_host(&renewed);
    for version in [SslVersion::TLS1_2, SslVersion::TLS1_3] {
        eventually("the new certificate is served", || {
            let connection = server.anonymous().tls(version).handshake().unwrap();
            connection.tls().peer_certificate().unwrap() == renewed.cert
        });
    }
}

#[test]
fn a_revoked_credential_is_not_retrieved_and_info_says_when_it_ended() {
    only_procura!("reports the time left as if nothing had happened");
    let site = Site::new();
    let server = site.serve(OPEN);
    let (revoked, owner) = (site.user("owner"), server.caller("owner"));
    let put = Request::put("u").with("KEYRETRIEVERS", "*");
    owner.put_from(put, &revoked).unwrap();

    let before = now();
    site.trust.revoke(&site.ca, &[&revoked]);
    let revocation = before - REVOKED_AGO..=now() - REVOKED_AGO;
    eventually("INFO ends at the revocation", || {
        let info = owner.ask(Request::info("u")).unwrap();
        revocation.contains(&info.number("CRED_END_TIME"))
    });
    owner.retrieve(Request::retrieve("u")).refused_for("revoked");
}

#[test]
fn an_expired_credential_says_to_upload_again_and_keeps_its_owner() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let user = site.user("owner");
    let owner = server.client(&user);
    // A slow machine may miss so short a life, and then tries with a new one.
    eventually("a short-lived proxy is stored", || {
        let brief = Draft::proxy(&user, Proxy::Full).valid(-HOUR, 3);
        let pending = owner.begin_put(&Request::put("u")).unwrap();
        pending.finish(brief, &user).is_ok()
    });
    let info = owner.ask(Request::info("u")).unwrap();
    let end = info.number("CRED_END_TIME");
    eventually("it has expired", || now() > end);

    let year = time::OffsetDateTime::from_unix_timestamp(end).unwrap().year();
    for words in ["certificate has expired", "stored", "again", &year.to_string()] {
        owner.get(Request::get("u")).refused_for(words);
    }
    server.caller("other").put(Request::put("u")).refused();
    owner.put(Request::put("u")).unwrap();
}

#[test]
fn require_crl_refuses_a_path_until_each_of_its_cas_has_one() {
    only_procura!("has no require_crl");
    const NO_CRL: &str = "Second CA\" has no CRL";
    let site = Site::new();
    let root = site.second_ca();
    let issuer = Draft::authority(&dn("Issuing CA")).signed_by(&root);
    site.trust.add(&issuer);
    site.trust.revoke(&issuer, &[]);
    site.trust.revoke(&site.ca, &[]);
    let user = Draft::user(&dn("owner")).signed_by(&issuer);
    let server = site.serve(OPEN);
    let (owner, other) = (server.client(&user), server.caller("other"));
    owner.put(Request::put("u")).unwrap();
    other.put(Request::put("sound")).unwrap();
    assert!(site.listed("-i").is_empty());

    site.configure(&format!("{OPEN}require_crl true\n"));
    eventually("the owner is refused", || owner.ask(Request::info("u")).is_err());
    owner.ask(Request::info("u")).refused_for(NO_CRL);
    other.get(Request::get("u")).refused_for(NO_CRL);
    other.put_from(Request::put("v"), &user).refused_for(NO_CRL);
    other.get(Request::get("sound")).unwrap();
    site.admin("explain get -l u --anonymous").fails_with(NO_CRL);
    assert_eq!(site.listed("-i"), ["u"]);
    site.admin("remove --invalid").succeeds();
    site.admin("purge").succeeds();

    server.stop();
    assert!(site.admin("-c server.config query -i").output().contains(NO_CRL));
    let server = Server::start(&site, "127.0.0.1").unwrap();
    server.anonymous().get(Request::get("u")).refused_for(NO_CRL);
    site.trust.revoke(&root, &[]);
    eventually("it is released", || server.anonymous().get(Request::get("u")).is_ok());
}
