//! Chains, CRLs and keys as CAs and Debian's OpenSSL really make them.

use openssl::hash::MessageDigest;

use crate::support::peers::require;
use crate::support::*;

fn carrying(holder: &Credential, extra: &Credential) -> Credential {
    Credential::new([holder.chain(), vec![extra.cert.clone()]].concat(), holder.key.clone())
}

#[test]
fn only_the_path_that_was_built_is_judged() {
    let site = Site::new();
    let former = || Draft::authority(&dn("Root CA")).key(site.ca.key.clone()).valid(-9 * DAY, -DAY);
    let old_root = Draft::authority(&dn("Old Root")).self_signed();
    let lapsed = Draft::authority(&dn("Issuing CA")).valid(-9 * DAY, -DAY).signed_by(&site.ca);
    site.trust.set_signing_policy(&lapsed, "/DC=org/*");
    let server = site.serve(OPEN);
    for stale in [former().self_signed(), former().signed_by(&old_root)] {
        let user = carrying(&site.user("owner"), &stale);
        let owner = server.client(&user);
        owner.store(Request::store("u"), &user.pem(PASSPHRASE)).unwrap();
        owner.get(Request::get("u").lifetime(HOUR)).unwrap().assert_lasts(HOUR);
        if !server::is_reference() {
            assert_eq!(owner.ask(Request::info("u")).unwrap().number("CRED_END_TIME"), user.ends());
            site.admin("purge").succeeds();
            assert_eq!(site.listed("-t 1"), ["u"]);
        }
    }

    let below = Draft::user(&dn("owner")).signed_by(&lapsed);
    only_procura!("says less, and has no admin command");
    server.client(&below).ask(Request::info("u")).refused_for("expired");
    let brief = Draft::authority(&dn("Issuing CA")).valid(-DAY, HOUR).signed_by(&site.ca);
    let below = Draft::user(&dn("owner")).signed_by(&brief);
    server.client(&below).store(Request::store("brief"), &below.pem("")).unwrap();
    assert_eq!(site.listed("-e 2"), ["brief"]);
}

#[test]
fn a_host_file_that_cannot_be_served_is_not_used() {
    only_procura!("reads it for each connection");
    let site = Site::new();
    let server = site.serve(OPEN);
    let mut cross = Draft::authority(&dn("Root CA")).key(site.ca.key.clone());
    cross.digest = MessageDigest::sha1();
    let cross = cross.signed_by(&Draft::authority(&dn("Old Root")).self_signed());
    let host = std::fs::read_to_string(site.path("hostcert.pem")).unwrap();
    site.write("hostcert.pem", host + &cross.cert_pem());

    server.await_log("keeping the old host certificate");
    server.caller("owner").put(Request::put("u")).unwrap();
    site.shell("procura check -c server.config -s store", "").fails_with("md too weak");
}

#[test]
fn a_fresh_crl_of_another_scope_hides_no_expired_one() {
    only_procura!("ignores a CRL's scope");
    const ISSUING_POINT: &str = "2.5.29.28";
    for (oid, value, covers_users) in [
        (ISSUING_POINT, &[0x30, 3, 0x81, 1, 0xFF][..], true),
        (ISSUING_POINT, &[0x30, 3, 0x82, 1, 0xFF], false),
        (ISSUING_POINT, &[0x30, 4, 0x83, 2, 6, 0x40], false),
        (ISSUING_POINT, &[0x30, 3, 0x85, 1, 0xFF], false),
        (ISSUING_POINT, &[0x30, 7, 0xA0, 5, 0xA0, 3, 0x86, 1, b'x'], false),
        ("2.5.29.27", &[2, 1, 1], false),
        ("1.2.3.4", &[5, 0], false),
    ] {
        let site = Site::new();
        let ca = site.second_ca();
        site.trust.expire_crl(&ca);
        site.trust.add_scoped_crl(&ca, oid, value);
        let server = site.serve(OPEN);
        let put = server.client(&Draft::user(&dn("owner")).signed_by(&ca)).put(Request::put("u"));
        if covers_users { put.unwrap() } else { put.refused_for("CRL") }
    }
}

#[test]
fn a_ca_in_openssls_trusted_form_counts_unless_it_lists_rejected_uses() {
    only_procura!("ignores those settings");
    require!(OpenSsl);
    for (setting, counts) in [("-addtrust", true), ("-addreject", false)] {
        let site = Site::new();
        let ca = site.second_ca();
        let file = site.trust.file(&ca, "0").display().to_string();
        site.shell(&format!("openssl x509 -in {file} -out {file} {setting} clientAuth"), "")
            .succeeds();
        let server = site.serve(OPEN);
        let put = server.client(&Draft::user(&dn("owner")).signed_by(&ca)).put(Request::put("u"));
        assert_eq!((put.is_ok(), server.log().contains("rejected uses")), (counts, !counts));
    }
}

#[test]
fn a_key_under_any_of_debians_ciphers_opens_and_an_unknown_one_is_refused_by_name() {
    only_procura!("lacks the old ciphers");
    require!(OpenSsl);
    let site = Site::new();
    let (server, user) = (site.serve(OPEN), site.user("owner"));
    site.write("key.pem", user.key_pem(""));
    site.write("secret", PASSPHRASE);
    let encrypted = |how: &str| {
        let usual = "-provider legacy -provider default -in key.pem -passout file:secret";
        user.cert_pem() + &site.shell(&format!("openssl {how} {usual}"), "").succeeds()
    };
    let ciphers = "aes-128-cbc aes-256-ofb aria-256-cbc camellia-128-cbc camellia-256-cbc \
                   des-ede3-cbc des-cbc bf-cbc cast5-cbc rc2-cbc seed-cbc sm4-cbc";
    let both =
        |cipher| [format!("pkey -traditional -{cipher}"), format!("pkcs8 -topk8 -v2 {cipher}")];
    let others = [
        "-v1 PBE-MD5-DES",
        "-v1 PBE-SHA1-3DES",
        "-v1 PBE-SHA1-RC2-40",
        "-v1 PBE-SHA1-RC4-128",
        "-v2 aes-256-cbc -v2prf hmacWithSHA512",
        "-v2 camellia-256-cbc -scrypt",
    ];
    let others = others.map(|scheme| format!("pkcs8 -topk8 {scheme}"));
    let owner = server.client(&user);
    for how in ciphers.split(' ').flat_map(both).chain(others) {
        let stored = owner.store(Request::store("u"), &encrypted(&how));
        let drawn = stored.and_then(|()| owner.get(Request::get("u")).map(drop));
        assert!(drawn.is_ok(), "{how}: {drawn:?}");
    }
    let unknown = encrypted("pkey -traditional -des-ede3-cbc").replace("DES-EDE3-CBC", "IDEA-CBC");
    owner.store(Request::store("u"), &unknown).refused_for("IDEA-CBC");
}
