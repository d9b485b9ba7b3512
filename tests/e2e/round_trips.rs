//! Every known client works with no setting, in as few round trips as its handshake allows.

use std::time::Duration;

use crate::support::clients::{Errand, RealClient, prepared};
use crate::support::peers::require;
use crate::support::*;

/// Only so that what the server sends together arrives before the client has answered any of it.
const FAR: Duration = Duration::from_millis(100);

fn serves(client: RealClient, round_trips: usize) {
    only_procura!("takes one more, and breaks two of them");
    let site = Site::new();
    let lines = format!("{OPEN}{}min_proxy_key_bits 1024\n", site.cert_dir_directive());
    let (server, user) = (site.serve(&lines), site.user("owner"));
    server.client(&user).put(Request::put("account")).unwrap();
    let mut account = prepared(&server, &user);

    // A busy machine can part a flight, which counts as one more.
    let mut count = || {
        let get = |port| {
            account.port = port;
            client.run(&account, Errand::Get);
        };
        relay::through(server.address, FAR, get).round_trips
    };
    let counts: Vec<_> = (0..3).map(|_| count()).collect();
    assert_eq!(counts.iter().min(), Some(&round_trips), "{counts:?}");

    account.port = server.address.port();
    client.errands().iter().for_each(|errand| client.run(&account, *errand));
    assert_eq!(site.listed("").is_empty(), client.errands().contains(&Errand::Destroy));
    assert!(!server.log().contains("without its NUL"), "{}", server.log());
}

#[test]
fn the_stock_client_takes_three() {
    require!(C);
    serves(RealClient::Stock, 3);
}

#[test]
fn our_client_takes_three() {
    serves(RealClient::Procura, 3);
}

#[test]
fn jglobus_takes_four() {
    require!(Java);
    serves(RealClient::JGlobus, 4);
}

#[test]
fn python_takes_four() {
    require!(Python);
    serves(RealClient::Python, 4);
}

#[test]
fn arcproxy_takes_four() {
    require!(Arc);
    serves(RealClient::Arc, 4);
}

#[test]
fn a_portals_own_java_class_takes_four() {
    require!(Java);
    serves(RealClient::PlainJava, 4);
}

#[test]
fn a_short_proxy_key_needs_the_sites_leave_and_is_never_certified_by_the_ca() {
    only_procura!("has no such directive");
    let site = Site::new();
    let get = |server: &Server, username, bits| {
        let key = openssl::rsa::Rsa::generate(bits).unwrap().try_into().unwrap();
        let digest = openssl::hash::MessageDigest::sha256();
        server.caller("portal").get_for_key(Request::get(username), key, digest)
    };
    let server = site.serve(OPEN);
    server.caller("owner").put(Request::put("u")).unwrap();
    get(&server, "u", 1024).refused_for("at least 2048 bits");
    server.stop();

    let server = site.serve(&(crate::online_ca::authority(&site) + "min_proxy_key_bits 1024\n"));
    get(&server, "u", 1024).unwrap();
    get(&server, "u", 1016).refused_for("at least 1024 bits");
    get(&server, "owner", 1024).refused_for("at least 2048 bits");
    let advice = site.shell("procura check -c server.config -s store", "");
    assert!(advice.output().contains("min_proxy_key_bits"));
    assert!(Site::new().fail_to_serve("min_proxy_key_bits 512").contains("from 1024"));
}

#[test]
fn the_stock_client_gets_all_of_a_large_trust_directory() {
    require!(C);
    let site = Site::new();
    let contents = "# A long list.\n".repeat(1000);
    for number in 0..200 {
        std::fs::write(site.trust.path.join(format!("{number}.info")), &contents).unwrap();
    }
    let server = site.serve(&format!("{OPEN}{}", site.cert_dir_directive()));
    let mut account = prepared(&server, &site.user("owner"));
    for _ in 0..20 {
        relay::through(server.address, Duration::ZERO, |port| {
            account.port = port;
            RealClient::Stock.run(&account, Errand::TrustRoots);
        });
    }
    assert_eq!(std::fs::read_to_string(site.trust.path.join("99.info")).unwrap(), contents);
}

#[test]
fn a_client_whose_key_share_is_unknown_is_asked_for_another() {
    require!(C);
    let site = Site::new();
    let server = site.serve(OPEN);
    let account = prepared(&server, &site.user("owner"));
    let sections = "openssl_conf=a\n[a]\nssl_conf=b\n[b]\nsystem_default=c\n[c]\n";
    account.write("tls.cnf", &format!("{sections}Groups=ffdhe2048:X25519\n"));
    for program in ["myproxy-", "procura "] {
        account
            .shell(&format!("env OPENSSL_CONF=tls.cnf {program}info"), "")
            .fails_with("no credentials found");
    }
}
