//! Keys that would cost the server too much are refused before it works on them, at every door.

use openssl::hash::MessageDigest;
use openssl::ssl::SslVersion;

use crate::support::outcome::Failure;
use crate::support::*;

const VERSIONS: [SslVersion; 2] = [SslVersion::TLS1_2, SslVersion::TLS1_3];

#[test]
fn the_handshake_ends_at_a_costly_chain() {
    only_procura!("decodes any chain");
    let site = Site::new();
    let server = site.serve(OPEN);
    server.caller("owner").put(Request::put("u")).unwrap();
    let costly_leaf = Draft::user("/CN=stranger").key(costly::long_exponent_key()).self_signed();
    for chain in [
        costly::chain(),
        costly_leaf,
        costly::chain_of(2, &costly::long_exponent_key()),
        costly::chain_of(2, &keys::ec_unnamed()),
        costly::chain_of(65, &keys::ec()),
    ] {
        for version in VERSIONS {
            match server.client(&chain).tls(version).get(Request::get("u")) {
                // The client may still be writing when the server hangs up.
                Err(Failure::Dropped(why)) => assert!(!why.contains("decrypt error"), "{why}"),
                other => panic!("the handshake went on: {other:?}"),
            }
        }
    }
    for version in VERSIONS {
        let get = |length| {
            server
                .client(&costly::chain_of(length, &keys::ec()))
                .tls(version)
                .get(Request::get("u"))
        };
        get(32).unwrap();
        get(64).refused_for("at most 32 certificates");
    }
}

#[test]
fn a_costly_key_is_refused_in_a_challenge_an_upload_and_a_request() {
    only_procura!("takes them");
    let site = Site::new();
    let server = site.serve(OPEN);
    let user = site.user("owner");
    let owner = server.client(&user);
    owner.put(Request::put("u")).unwrap();
    owner.store(Request::store("renewed").with("RENEWER", "*"), &user.pem("")).unwrap();
    for (key, cause) in
        [(costly::long_exponent_key(), "at most 256 bits"), (keys::ec_unnamed(), "name its curve")]
    {
        let proxy = Draft::proxy(&user, Proxy::Full).key(key.clone()).signed_by(&user);
        let robot = server.caller("robot").proving(&proxy);
        robot.get(Request::get("renewed").passphrase("")).refused_for(cause);
        owner.put_from(Request::put("new"), &proxy).refused_for(cause);
        owner.store(Request::store("new"), &proxy.pem(PASSPHRASE)).refused_for(cause);
        owner.get_for_key(Request::get("u"), key, MessageDigest::sha256()).refused_for(cause);
    }
}

#[test]
fn an_encrypted_dsa_key_is_refused_once_it_is_decrypted() {
    only_procura!("decodes it");
    let site = Site::new();
    let server = site.serve(OPEN);
    let user = site.user("owner");
    let owner = server.client(&user);
    owner.store(Request::store("u"), &costly::with_dsa_key(&user).pem(PASSPHRASE)).unwrap();
    owner.get(Request::get("u")).refused_for("only RSA and EC keys");
}
