//! The proxies that the server issues: their lifetime, key usage, signature and type.

use openssl::hash::MessageDigest;
use openssl::nid::Nid;

use crate::support::draft::usage;
use crate::support::*;

#[test]
fn the_lifetime_is_the_smallest_positive_limit_and_never_outlasts_the_chain() {
    let site = Site::new();
    let user = Draft::user(&dn("owner")).valid(-HOUR, 100 * HOUR);
    let user = user.signed_by(&site.ca);
    // In hours: the server's limit, the credential's, the request's, and the result.
    for (server_limit, stored, asked, issued) in [
        (0, 0, 0, 100),
        (0, 0, 200, 100),
        (0, 200, 0, 100),
        (0, 0, 3, 3),
        (0, 5, 0, 5),
        (0, 5, 3, 3),
        (0, 5, 9, 5),
        (4, 0, 0, 4),
        (4, 5, 9, 4),
        (4, 5, 3, 3),
        (4, 2, 3, 2),
    ] {
        let server = site.serve(&match server_limit {
            0 => OPEN.to_owned(),
            hours => format!("{OPEN}max_proxy_lifetime {hours}\n"),
        });
        let owner = server.client(&user);
        let store = Request::store("u").lifetime(stored * HOUR);
        owner.store(store, &user.pem(PASSPHRASE)).unwrap();
        let proxy = owner.get(Request::get("u").lifetime(asked * HOUR)).unwrap();
        assert!(proxy.ends() <= user.ends());
        assert!(now() + issued * HOUR >= proxy.ends());
        let shortest = user.ends().min(now() + issued * HOUR) - 120;
        assert!(proxy.ends() > shortest, "{server_limit} {stored} {asked}");
    }
}

#[test]
fn a_proxy_ends_with_the_shortest_lived_certificate_above_it() {
    only_procura!("looks only at the nearest");
    let site = Site::new();
    let server = site.serve(OPEN);
    let user = Draft::user(&dn("owner")).valid(-HOUR, HOUR);
    let user = user.signed_by(&site.ca);
    let owner = server.client(&user);
    owner.put(Request::put("u")).unwrap();

    assert_eq!(owner.get(Request::get("u")).unwrap().ends(), user.ends());
    let info = owner.ask(Request::info("u")).unwrap();
    assert_eq!(info.number("CRED_END_TIME"), user.ends());
}

#[test]
fn max_cred_lifetime_refuses_an_upload_that_lasts_longer() {
    let site = Site::new();
    let server = site.serve(&format!("{OPEN}max_cred_lifetime 24\n"));
    let user = site.user("owner");
    let owner = server.client(&user);
    let put = |name, lifetime| {
        let proxy = Draft::proxy(&user, Proxy::Full).valid(-300, lifetime);
        owner.begin_put(&Request::put(name))?.finish(proxy, &user)
    };
    put("short", 23 * HOUR).unwrap();
    put("long", 25 * HOUR).refused_for("lifetime");
    owner.ask(Request::info("long")).refused();
}

#[test]
fn a_proxy_starts_five_minutes_ago_and_has_a_name_of_its_own() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let owner = server.caller("owner");
    owner.put(Request::put("u")).unwrap();

    let before = now();
    let first = owner.get(Request::get("u")).unwrap();
    assert!((before - 300..=now() - 300).contains(&first.starts()));
    let second = owner.get_for_key(Request::get("u"), keys::rsa(), MessageDigest::sha256());
    let second = second.unwrap();
    let subject = |proxy: &Credential| proxy.cert.subject_name().to_der().unwrap();
    assert_ne!(subject(&first), subject(&second));
}

#[test]
fn key_usage_is_the_issuers_made_critical_and_without_non_repudiation() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let wide = usage::DIGITAL_SIGNATURE | usage::KEY_ENCIPHERMENT | usage::DATA_ENCIPHERMENT;
    for inherited in [usage::DIGITAL_SIGNATURE, wide] {
        let user = Draft::user(&dn("owner")).key_usage(inherited | usage::NON_REPUDIATION);
        let pem = user.signed_by(&site.ca).pem(PASSPHRASE);
        let owner = server.caller("owner");
        owner.store(Request::store("u"), &pem).unwrap();

        let proxy = owner.get(Request::get("u")).unwrap();
        let (critical, der) = proxy.extension("2.5.29.15").unwrap();
        assert!(critical);
        assert_eq!(der[3..], [inherited]);
    }
}

#[test]
fn a_request_signed_with_sha1_still_gets_a_sha256_proxy() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let owner = server.caller("owner");
    owner.put(Request::put("u")).unwrap();

    let proxy = owner.get_for_key(Request::get("u"), keys::spare(), MessageDigest::sha1());
    let algorithm = proxy.unwrap().cert.signature_algorithm().object().nid();
    let digest = algorithm.signature_algorithms().unwrap().digest;
    assert!([Nid::SHA256, Nid::SHA384, Nid::SHA512].contains(&digest));
}

#[test]
fn a_proxy_has_the_type_of_its_parent() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let user = site.user("owner");
    let owner = server.client(&user);
    for kind in [Proxy::Full, Proxy::Limited, Proxy::Independent] {
        let pending = owner.begin_put(&Request::put("u")).unwrap();
        pending.finish(Draft::proxy(&user, kind), &user).unwrap();
        let proxy = owner.get(Request::get("u")).unwrap();
        assert_eq!(proxy.proxy_kind(), kind);
        proxy.assert_proxy_of(&user, &site.ca);
    }
}

#[test]
fn a_caller_with_a_limited_proxy_gets_a_limited_proxy_and_never_a_full_key() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let put = Request::put("u").with("KEYRETRIEVERS", "*");
    server.caller("owner").put(put).unwrap();
    let portal = site.user("portal");
    let full = server.client(&portal.proxy(Proxy::Full));
    let limited = server.client(&portal.proxy(Proxy::Limited));

    let kind = |client: &Client| client.get(Request::get("u")).unwrap().proxy_kind();
    assert_eq!(kind(&full), Proxy::Full);
    assert_eq!(kind(&limited), Proxy::Limited);
    full.retrieve(Request::retrieve("u")).unwrap();
    limited.retrieve(Request::retrieve("u")).refused_for("limited");
}

#[test]
fn a_full_proxy_below_a_limited_one_does_not_lift_the_limit() {
    let site = Site::new();
    let server = site.serve(OPEN);
    server.caller("owner").put(Request::put("u")).unwrap();
    let disguised = site.user("portal").proxy(Proxy::Limited).proxy(Proxy::Full);
    // Refusing the chain is as safe as treating it as limited.
    match server.client(&disguised).get(Request::get("u")) {
        Ok(proxy) => assert_eq!(proxy.proxy_kind(), Proxy::Limited),
        refusal => refusal.refused_for("limited"),
    }
}

#[test]
fn ignore_globus_limited_proxy_flag_treats_a_limited_caller_as_a_full_one() {
    let site = Site::new();
    let server = site.serve(&format!("{OPEN}ignore_globus_limited_proxy_flag true\n"));
    server.caller("owner").put(Request::put("u")).unwrap();
    let limited = server.client(&site.user("portal").proxy(Proxy::Limited));
    let proxy = limited.get(Request::get("u")).unwrap();
    assert_eq!(proxy.proxy_kind(), Proxy::Full);
}

#[test]
fn a_stored_proxy_that_may_not_delegate_gives_no_proxy() {
    only_procura!("issues one that cannot verify");
    let site = Site::new();
    let server = site.serve(OPEN);
    let user = site.user("owner");
    let owner = server.client(&user);
    let put_then_get = |length| {
        let proxy = Draft::proxy(&user, Proxy::Full).path_length(length);
        owner.begin_put(&Request::put("u"))?.finish(proxy, &user)?;
        owner.get(Request::get("u"))
    };
    put_then_get(1).unwrap().assert_proxy_of(&user, &site.ca);
    put_then_get(0).refused_for("path length");
}
