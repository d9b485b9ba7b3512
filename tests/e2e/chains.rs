//! Chain verification at the connection, in the challenge and at upload. Each rule is tried at
//! all three; `live_trust` tries them at release.

use openssl::hash::MessageDigest;
use openssl::ssl::SslVersion;

use crate::support::*;

/// Makes a chain in the name of `owner`, changing the trust directory if it needs to.
type Maker = fn(&Site) -> Credential;

fn owner() -> Draft {
    Draft::user(&dn("owner"))
}

/// An owner below a second CA, whose files in the trust directory `change` then alters.
fn below_second_ca(site: &Site, change: impl FnOnce(&Credential, &Credential)) -> Credential {
    let ca = site.second_ca();
    let user = owner().signed_by(&ca);
    change(&ca, &user);
    user.proxy(Proxy::Full)
}

/// A proxy that claims to be `owner`'s, by the holder of a name that OpenSSL takes for the same.
fn respelled(site: &Site, holders_name: &str) -> Credential {
    let holder = site.user(holders_name);
    let proxy = owner().key(holder.key.clone()).signed_by(&site.ca).proxy(Proxy::Full);
    Credential::new(vec![proxy.cert, holder.cert], proxy.key)
}

fn intermediate(site: &Site, name: &str, issuer: &Credential) -> Credential {
    let ca = Draft::authority(&dn(name)).signed_by(issuer);
    site.trust.add(&ca);
    ca
}

/// Tries `chain` at one place. What it takes to set up is done with a sound certificate.
type Place = fn(&Server, &Credential) -> Outcome<()>;

fn connection(server: &Server, chain: &Credential) -> Outcome<()> {
    let user = server.site.user("owner");
    let owner = server.client(&user);
    owner.store(Request::store("u"), &user.pem("")).unwrap();
    let info = |version| server.client(chain).tls(version).ask(Request::info("u"));
    let (older, newer) = (info(SslVersion::TLS1_2), info(SslVersion::TLS1_3));
    assert_eq!(older.is_ok(), newer.is_ok(), "{older:?}, {newer:?}");
    newer.map(drop)
}

fn challenge(server: &Server, chain: &Credential) -> Outcome<()> {
    let user = server.site.user("owner");
    let store = Request::store("u").with("RENEWER", "*");
    server.client(&user).store(store, &user.pem("")).unwrap();
    let robot = server.caller("robot").proving(chain);
    robot.get(Request::get("u").passphrase("")).map(drop)
}

fn put(server: &Server, chain: &Credential) -> Outcome<()> {
    upload(server, |portal| portal.put_from(Request::put("u"), chain))
}

fn store(server: &Server, chain: &Credential) -> Outcome<()> {
    let pem = chain.pem(PASSPHRASE);
    upload(server, |portal| portal.store(Request::store("u"), &pem))
}

fn upload(server: &Server, send: impl FnOnce(&Client) -> Outcome<()>) -> Outcome<()> {
    let portal = server.caller("portal");
    let outcome = send(&portal);
    match outcome {
        Ok(()) => drop(portal.get(Request::get("u")).unwrap()),
        Err(_) => portal.ask(Request::info("u")).refused(),
    }
    outcome
}

fn attempt(place: Place, make: Maker) -> Outcome<()> {
    let site = Site::new();
    let chain = make(&site);
    place(&site.serve(OPEN), &chain)
}

macro_rules! accepted {
    ($($name:ident: $make:expr,)*) => {$(
        #[test]
        fn $name() {
            for place in [connection, challenge, put, store] {
                attempt(place, $make).unwrap();
            }
        }
    )*};
}

macro_rules! refused {
    ($($name:ident, $cause:literal $(, $difference:literal)?: $make:expr,)*) => {$(
        mod $name {
            use super::*;

            const MAKE: Maker = $make;

            #[test]
            fn is_refused_on_the_connection() {
                $(only_procura!($difference);)?
                attempt(connection, MAKE).refused_for($cause);
            }

            #[test]
            fn is_refused_in_the_challenge() {
                $(only_procura!($difference);)?
                attempt(challenge, MAKE).refused_for($cause);
            }

            #[test]
            fn is_refused_at_upload() {
                $(only_procura!($difference);)?
                attempt(put, MAKE).refused_for($cause);
                attempt(store, MAKE).refused_for($cause);
            }
        }
    )*};
}

accepted! {
    an_end_entity_certificate_is_accepted: |site| site.user("owner"),
    a_proxy_of_a_proxy_is_accepted: |site| {
        site.user("owner").proxy(Proxy::Full).proxy(Proxy::Full)
    },
    a_proxy_within_its_path_length_is_accepted: |site| {
        let user = site.user("owner");
        let parent = Draft::proxy(&user, Proxy::Full).path_length(3);
        parent.signed_by(&user).proxy(Proxy::Full)
    },
    a_chain_through_an_intermediate_ca_is_accepted: |site| {
        let ca = intermediate(site, "Intermediate CA", &site.ca);
        owner().signed_by(&ca).proxy(Proxy::Full)
    },
    a_chain_that_leaves_out_an_installed_intermediate_is_accepted: |site| {
        let user = owner().signed_by(&intermediate(site, "Intermediate CA", &site.ca));
        Credential::new(vec![user.cert], user.key)
    },
    a_chain_that_includes_its_root_is_accepted: |site| {
        let user = site.user("owner");
        Credential::new(vec![user.cert, site.ca.cert.clone()], user.key)
    },
    a_certificate_that_a_current_crl_does_not_list_is_accepted: |site| {
        site.trust.revoke(&site.ca, &[&site.user("other")]);
        site.user("owner")
    },
}

refused! {
    an_unknown_ca, "not trusted": |_| {
        owner().signed_by(&Draft::authority(&dn("Unknown CA")).self_signed())
    },
    a_self_signed_certificate, "not trusted": |_| owner().self_signed(),
    a_forged_signature, "": |_| {
        owner().signed_by(&Draft::authority(&dn("Root CA")).key(keys::spare()).self_signed())
    },
    an_expired_certificate, "expired": |site| owner().valid(-DAY, -HOUR).signed_by(&site.ca),
    an_expired_proxy, "expired": |site| {
        let user = site.user("owner");
        Draft::proxy(&user, Proxy::Full).valid(-HOUR, -600).signed_by(&user)
    },
    a_certificate_from_the_future, "valid": |site| owner().valid(HOUR, DAY).signed_by(&site.ca),
    a_revoked_certificate, "revoked": |site| {
        below_second_ca(site, |ca, user| site.trust.revoke(ca, &[user]))
    },
    a_revoked_intermediate_ca, "revoked": |site| {
        let ca = intermediate(site, "Intermediate CA", &site.ca);
        site.trust.revoke(&site.ca, &[&ca]);
        owner().signed_by(&ca)
    },
    an_expired_crl, "CRL": |site| below_second_ca(site, |ca, _| site.trust.expire_crl(ca)),
    a_forged_crl, "CRL": |site| {
        below_second_ca(site, |ca, _| {
            site.trust.revoke(&Credential::new(ca.chain(), keys::spare()), &[]);
        })
    },
    a_ca_without_a_signing_policy, "signing policy": |site| {
        below_second_ca(site, |ca, _| site.trust.remove(ca, "signing_policy"))
    },
    a_subject_outside_the_signing_policy, "signing policy": |site| {
        below_second_ca(site, |ca, _| site.trust.set_signing_policy(ca, "/DC=net/*"))
    },
    a_value_that_passes_for_a_name_within_the_signing_policy, "signing policy": |site| {
        Draft::user(r"/DC=org/DC=example\/other/CN=owner").signed_by(&site.ca)
    },
    an_intermediate_ca_outside_the_signing_policy, "signing policy": |site| {
        let root = site.second_ca();
        site.trust.set_signing_policy(&root, &dn("owner"));
        owner().signed_by(&intermediate(site, "Intermediate CA", &root))
    },
    a_ca_beyond_its_path_length, "path length": |site| {
        let upper = Draft::authority(&dn("Upper CA")).path_length(0).signed_by(&site.ca);
        site.trust.add(&upper);
        owner().signed_by(&intermediate(site, "Lower CA", &upper))
    },
    a_certificate_issued_by_a_user, "": |site| owner().signed_by(&site.user("other")),
    a_proxy_named_after_someone_else, "": |site| {
        Draft::proxy(&site.user("owner"), Proxy::Full).signed_by(&site.user("other"))
    },
    a_proxy_that_changes_the_case_of_its_issuer, "spell": |site| respelled(site, "OWNER"),
    a_proxy_that_changes_the_spacing_of_its_issuer, "spell": |site| respelled(site, "owner "),
    a_proxy_beyond_its_path_length, "path length": |site| {
        let user = site.user("owner");
        let last = Draft::proxy(&user, Proxy::Full).path_length(0);
        last.signed_by(&user).proxy(Proxy::Full)
    },
    an_unknown_policy_language, "policy language", "takes it": |site| {
        site.user("owner").proxy(Proxy::UnknownLanguage)
    },
    a_legacy_proxy, "pre-RFC": |site| site.user("owner").proxy(Proxy::Legacy),
    a_pre_standard_proxy, "pre-RFC", "takes it": |site| {
        site.user("owner").proxy(Proxy::PreStandard)
    },
    a_weak_key, "too weak", "takes it in the challenge and at upload": |site| {
        owner().key(keys::weak()).signed_by(&site.ca)
    },
}

#[test]
fn a_bad_chain_on_the_connection_is_not_treated_as_anonymous() {
    let site = Site::new();
    let server = site.serve(OPEN);
    server.caller("owner").put(Request::put("u")).unwrap();
    server.anonymous().get(Request::get("u")).unwrap();
    let expired = owner().valid(-DAY, -HOUR).signed_by(&site.ca);
    for chain in [expired, site.user("owner").proxy(Proxy::Legacy)] {
        server.client(&chain).get(Request::get("u")).refused_for("authentication failed");
    }
}

#[test]
fn a_certificate_from_an_unknown_ca_counts_as_none_for_a_get_and_its_name_for_nothing() {
    let site = Site::new();
    let server = site.serve(OPEN);
    server.caller("owner").put(Request::put("open")).unwrap();
    server.caller("owner").put(Request::put("own").with("RETRIEVER", "*/CN=owner")).unwrap();
    let stranger = server.client(&owner().self_signed());
    stranger.get(Request::get("open")).unwrap();
    stranger.get(Request::get("own")).refused();
    stranger.ask(Request::destroy("open")).refused_for("authentication failed");
}

#[test]
fn an_independent_proxy_is_an_identity_of_its_own() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let user = site.user("owner");
    server.client(&user).put(Request::put("u")).unwrap();
    let independent = Draft::proxy_named(&user, Proxy::Independent, "42").signed_by(&user);
    let client = server.client(&independent);

    client.ask(Request::destroy("u")).refused();
    client.put_from(Request::put("own"), &user).unwrap();
    let info = client.ask(Request::info("own")).unwrap();
    assert_eq!(info.field("CRED_OWNER"), dn("owner/CN=42"));
}

#[test]
fn an_independent_proxy_cannot_take_the_name_of_a_certificate_below_its_issuer() {
    only_procura!("takes it for that certificate");
    let site = Site::new();
    let server = site.serve(OPEN);
    let robot = server.caller("owner/CN=robot");
    robot.put(Request::put("u")).unwrap();
    let user = site.user("owner");
    let namesake = Draft::proxy_named(&user, Proxy::Independent, "robot").signed_by(&user);
    server.client(&namesake).ask(Request::destroy("u")).refused();
}

#[test]
fn ec_keys_work_for_the_ca_the_host_the_owner_and_the_proxy() {
    only_procura!("cannot delegate here");
    let site = Site::new();
    let ca = Draft::authority(&dn("EC CA")).key(keys::ec()).self_signed();
    site.trust.add(&ca);
    site.trust.revoke(&ca, &[]);
    site.install_host(&Draft::host(&dn("localhost")).key(keys::ec()).signed_by(&ca));
    let server = site.serve(OPEN);
    let user = owner().key(keys::ec()).signed_by(&ca);

    for version in [SslVersion::TLS1_2, SslVersion::TLS1_3] {
        let client = server.client(&user).tls(version);
        client.put(Request::put("put")).unwrap();
        let pem = user.pem(PASSPHRASE);
        client.store(Request::store("stored"), &pem).unwrap();
        for name in ["put", "stored"] {
            let proxy = client.get_for_key(Request::get(name), keys::ec(), MessageDigest::sha256());
            proxy.unwrap().assert_proxy_of(&user, &ca);
        }
    }
}

#[test]
fn a_stored_key_with_only_the_public_numbers_of_its_certificate_yields_nothing() {
    only_procura!("signs with it");
    let site = Site::new();
    let server = site.serve(OPEN);
    let victim = site.user("victim");
    let forged = Credential::new(victim.chain(), keys::posing_as(&victim.key));
    let thief = server.caller("thief");
    let store = || Request::store("u").with("KEYRETRIEVER", "*");
    thief.store(store(), &forged.pem("")).refused_for("does not match");

    thief.store(store(), &forged.pem(PASSPHRASE)).unwrap();
    thief.get(Request::get("u")).refused_for("does not match");
    thief.retrieve(Request::retrieve("u")).refused_for("does not match");
    thief.ask(Request::change_passphrase("u", "another passphrase")).refused_for("does not match");
}
