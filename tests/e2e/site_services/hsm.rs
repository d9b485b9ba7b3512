//! The CA's key in SoftHSM.

use std::fs;

use super::{as_portal, check};
use crate::online_ca::{assert_certifies, authority};
use crate::support::peers::require;
use crate::support::*;

pub const MODULE: &str = "/usr/lib/softhsm/libsofthsm2.so";
pub const PIN: &str = "telltale-pin";

/// Makes the token `ca`, and returns its slot.
pub fn make_token(site: &Site) -> String {
    fs::create_dir(site.path("tokens")).unwrap();
    site.write(
        "softhsm2.conf",
        format!("directories.tokendir = {}\nlog.level = ERROR\n", site.path("tokens").display()),
    );
    let made = site.shell(
        &format!("softhsm2-util --init-token --free --label ca --so-pin 0000 --pin {PIN}"),
        "",
    );
    made.succeeds().split_whitespace().last().unwrap().into()
}

pub fn import(site: &Site, key: &[u8], flags: &str) {
    site.write("imported", key);
    site.shell(&format!("softhsm2-util --import imported --token ca --pin {PIN} {flags}"), "")
        .succeeds();
    fs::remove_file(site.path("imported")).unwrap();
}

/// Returns the token's slot, and a config that lacks only the key.
fn with_key_in_token(site: &Site) -> (String, String) {
    let slot = make_token(site);
    import(site, &site.ca.key.private_key_to_pem_pkcs8().unwrap(), "--label signing --id 0a01");
    import(site, &keys::rsa().private_key_to_pem_pkcs8().unwrap(), "--label other --id 0b02");
    let config = authority(site);
    fs::remove_file(site.path("cakey.pem")).unwrap();
    let kept = config.lines().filter(|line| !line.starts_with("certificate_issuer_key"));
    (slot, kept.map(|line| format!("{line}\n")).collect())
}

fn uri(object: &str, pin: &str) -> String {
    format!(
        "certificate_issuer_key \"pkcs11:token=ca;object={object};type=private?module-path={MODULE}&pin-value={pin}\"\n"
    )
}

#[test]
fn an_engines_lines_work_unchanged_and_so_does_a_uri() {
    only_procura!("needs the engine itself");
    require!(SiteServices);
    let site = Site::new();
    let (slot, base) = with_key_in_token(&site);
    let plain = format!(
        "certificate_openssl_engine_id pkcs11\ncertificate_openssl_engine_pre \"MODULE_PATH:{MODULE}\"\ncertificate_openssl_engine_post \"PIN:{PIN}\"\n"
    );
    let dynamic = format!(
        "certificate_openssl_engine_id \"dynamic\"\ncertificate_openssl_engine_lockfile engine.lock\n\
         certificate_openssl_engine_pre \"SO_PATH:/usr/lib/engines/engine_pkcs11.so\" \"ID:pkcs11\" \"LIST_ADD:1\" \"LOAD\"\n\
         certificate_openssl_engine_pre \"MODULE_PATH:{MODULE}\" \"PIN:{PIN}\"\n"
    );
    let pin_file = site.write("pin", format!("{PIN}\r\n"));
    for lines in [
        uri("signing", PIN),
        format!(
            "certificate_issuer_key pkcs11:id=%0A%01?module-path={MODULE}&pin-source=file:{}\ncertificate_issuer_hashalg sha512\n",
            pin_file.display()
        ),
        format!("{plain}certificate_issuer_key slot_{slot}-id_0a01\n"),
        format!("{plain}certificate_issuer_key label_signing\n"),
        format!("{dynamic}certificate_issuer_key \"{slot}:0A01\"\n"),
    ] {
        let server = site.serve(&(base.clone() + &lines));
        let portal = server.caller("portal");
        let all: Vec<_> = std::thread::scope(|threads| {
            let each = [(); 16].map(|()| threads.spawn(|| portal.get(as_portal("owner")).unwrap()));
            each.map(|thread| thread.join().unwrap()).into()
        });
        assert!(all.iter().all(|got| got.cert.verify(&site.ca.key).unwrap()));
        assert_certifies(&server, &all[0], "owner");
        assert!(!server.log().contains(PIN));
    }
}

#[test]
fn an_ec_key_signs_too() {
    only_procura!("needs the engine itself");
    require!(SiteServices);
    let curve = openssl::ec::EcGroup::from_curve_name(openssl::nid::Nid::SECP384R1).unwrap();
    let key = openssl::ec::EcKey::generate(&curve).unwrap().try_into().unwrap();
    let site = Site::under(Draft::authority(&dn("Root CA")).key(key).self_signed());
    let server = site.serve(&(with_key_in_token(&site).1 + &uri("signing", PIN)));
    assert_certifies(&server, &server.caller("portal").get(as_portal("owner")).unwrap(), "owner");
}

#[test]
fn a_wrong_module_key_or_engine_stops_the_start() {
    only_procura!("starts, and fails every request");
    require!(SiteServices);
    let site = Site::new();
    let (_, base) = with_key_in_token(&site);
    let good = uri("signing", PIN);
    for (lines, cause) in [
        (uri("absent", PIN), "no such key"),
        (uri("other", PIN), "does not match the certificate"),
        (good.replace("token=ca", "token=elsewhere"), "no such token"),
        (good.replace("object=signing;", ""), "several keys"),
        (good.replace("object=", "objetc="), "the URI may have"),
        (good.replace(MODULE, "/nonexistent.so"), "cannot load the PKCS#11 module"),
        (
            format!("{good}certificate_openssl_engine_id LunaCA3\n"),
            "the engine \"LunaCA3\" is not supported",
        ),
        (format!("{good}certificate_openssl_engine_post {PIN}\n"), "the commands are"),
    ] {
        let log = site.fail_to_serve(&(base.clone() + &lines));
        assert!(log.contains(cause) && !log.contains(PIN), "{log}");
        assert!(check(&site).contains(cause));
    }
}

#[test]
fn a_wrong_pin_is_tried_once_however_often_the_server_is_restarted() {
    only_procura!("tries it for every request");
    require!(SiteServices);
    let site = Site::new();
    let (_, base) = with_key_in_token(&site);
    let log = site.fail_to_serve(&(base.clone() + &uri("signing", "telltale-wrong")));
    assert!(log.contains("has refused the PIN") && !log.contains("telltale"), "{log}");

    // Were it tried again now, it would work.
    site.shell(
        "softhsm2-util --init-token --token ca --label ca --so-pin 0000 --pin telltale-wrong",
        "",
    )
    .succeeds();
    site.write("key.pem", site.ca.key.private_key_to_pem_pkcs8().unwrap());
    site.shell(
        "softhsm2-util --import key.pem --token ca --pin telltale-wrong --label signing --id 01",
        "",
    )
    .succeeds();
    let again = Server::start(&site, "127.0.0.1").err().unwrap();
    assert!(again.contains("not tried again"), "{again}");
    assert!(check(&site).contains("not tried again"));
    site.shell("touch server.config", "").succeeds();
    Server::start(&site, "127.0.0.1").unwrap().caller("portal").get(as_portal("owner")).unwrap();
}

#[test]
fn signing_recovers_when_the_token_comes_back() {
    only_procura!("needs the engine itself");
    require!(SiteServices);
    let site = Site::new();
    let server = site.serve(&(with_key_in_token(&site).1 + &uri("signing", PIN)));
    let get = || server.caller("portal").get(as_portal("owner"));
    get().unwrap();
    fs::rename(site.path("tokens"), site.path("away")).unwrap();
    fs::create_dir(site.path("tokens")).unwrap();
    for _ in 0..2 {
        get().refused_for("cannot use its signing token");
    }
    server.caller("owner").put(Request::put("meanwhile")).unwrap();
    fs::rename(site.path("away"), site.path("tokens")).unwrap();
    assert_certifies(&server, &get().unwrap(), "owner");
}

#[test]
fn only_serving_and_check_need_the_cas_token_and_no_typo_shows_the_pin() {
    only_procura!("needs the engine itself");
    require!(SiteServices);
    let site = Site::new();
    let base = with_key_in_token(&site).1;
    drop(site.serve(&(base.clone() + &uri("signing", PIN))));
    site.configure(&(base.clone() + &uri("signing", "wrong")));
    site.admin("-c server.config query").succeeds();
    assert!(!site.path("store/refused-pin").exists());
    site.shell("myproxy-server -c server.config -s store -l 127.0.0.1 -p 0", "")
        .fails_with("refused the PIN");
    assert!(site.path("store/refused-pin").exists());

    let engine = "certificate_issuer_key 0a01\ncertificate_openssl_engine_id pkcs11";
    for lines in [
        uri("signing", PIN).replace("pkcs11:", "pcks11:"),
        uri("signing", PIN).replace('&', ","),
        format!("{engine}\ncertificate_openssl_engine_pre \"MODULE_PATH:{MODULE} PIN:{PIN}\"\n"),
        format!("{engine}1\ncertificate_openssl_engine_pre MODULE_PATH:{MODULE} PIN:{PIN}\n"),
    ] {
        let log = site.fail_to_serve(&(base.clone() + &lines));
        assert!(!log.contains(PIN), "{log}");
    }
}
