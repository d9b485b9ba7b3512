//! Credentials as people hold them, and what they are told when one will not do.

use super::*;
use crate::support::peers::require;

const INIT: &str = "procura init -l u -n -S";

/// A user below an intermediate CA, whose account has no proxy.
fn holder<'a>(server: &'a Server<'a>) -> (Account<'a>, Credential, Credential) {
    let intermediate = Draft::authority(&dn("Intermediate CA")).signed_by(&server.site.ca);
    let user = Draft::user(&dn("owner")).key(keys::spare()).signed_by(&intermediate);
    let account = Account::anonymous(server);
    (account, user, intermediate)
}

#[test]
fn pem_may_come_in_any_order_and_among_other_text() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let (account, user, intermediate) = holder(&server);
    site.trust.add(&intermediate);
    let pem =
        |credential: &Credential| String::from_utf8(credential.cert.to_pem().unwrap()).unwrap();
    for passphrase in ["", "key phrase"] {
        let parts = [pem(&site.ca), user.key_pem(passphrase), pem(&intermediate), pem(&user)];
        account.write(
            "all.pem",
            &format!(
                "\u{feff}{}",
                parts.join("Bag Attributes\n  localKeyID: 01\n").replace('\n', "\r\n")
            ),
        );
        eventually("the upload is taken", || {
            account.shell(&format!("{INIT} -C all.pem"), passphrase).output().contains("now exists")
        });
    }
}

#[test]
fn der_is_read() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let (account, user) = (Account::anonymous(&server), site.user("owner"));
    fs::write(account.path("usercert.pem"), user.cert.to_der().unwrap()).unwrap();
    let cipher = openssl::symm::Cipher::aes_256_cbc();
    for key in [
        user.key.private_key_to_der(),
        user.key.private_key_to_pkcs8(),
        user.key.private_key_to_pkcs8_passphrase(cipher, b"key phrase"),
    ] {
        site::replace_file(&account.path("userkey.pem"), &key.unwrap(), 0o600);
        account.shell(INIT, "key phrase").succeeds();
    }
}

#[test]
fn a_browsers_export_is_read_however_old_its_ciphers() {
    require!(OpenSsl);
    let site = Site::new();
    let server = site.serve(OPEN);
    let user = site.user("owner");
    let account = Account::anonymous(&server);
    account.write("both.pem", &user.pem(""));
    let export = "openssl pkcs12 -export -in both.pem -out user.p12 -passout stdin";
    for ciphers in [
        "-macalg sha256",
        "-legacy -certpbe PBE-SHA1-RC2-40",
        "-certpbe PBE-SHA1-3DES -keypbe PBE-SHA1-3DES -macalg sha1",
    ] {
        account.shell(&format!("{export} {ciphers}"), "clé secrète\n").succeeds();
        account.shell(&format!("{INIT} -C user.p12"), "clé secrète").succeeds();
        for wrong in ["a wrong guess", "with\0NUL"] {
            account
                .shell(&format!("{INIT} -C user.p12"), wrong)
                .fails_with("user.p12: wrong passphrase");
        }
    }
    assert!(
        account
            .shell("procura inspect -S user.p12", "clé secrète")
            .succeeds()
            .contains(&dn("owner"))
    );
    account.shell("procura store -l u -S -c user.p12", "clé secrète").succeeds();
    server.anonymous().get(Request::get("u").passphrase("")).refused();
    server.anonymous().get(Request::get("u").passphrase("clé secrète")).unwrap();
}

#[test]
fn a_fault_in_ones_own_credential_is_named_with_its_cure() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let account = |from, until| {
        Account::of(&server, &Draft::user(&dn("owner")).valid(from, until).signed_by(&site.ca))
    };
    let says = |finished: process::Finished, phrases: &[&str]| {
        assert_eq!(finished.code(), Some(1));
        assert!(
            phrases.iter().all(|phrase| finished.output().contains(phrase)),
            "{}",
            finished.output()
        );
    };
    says(
        account(-2 * DAY, -DAY).shell(INIT, ""),
        &["Your certificate in", "usercert.pem", "expired on", "ask your CA"],
    );
    says(
        account(DAY, 2 * DAY).shell(INIT, ""),
        &["Your certificate in", "not valid until", "clock says"],
    );

    let mismatched = account(-DAY, DAY);
    mismatched.write(
        "userkey.pem",
        &Draft::user(&dn("other")).key(keys::spare()).signed_by(&site.ca).key_pem(""),
    );
    says(
        mismatched.shell(INIT, ""),
        &["userkey.pem", "does not match", "usercert.pem", "export the two"],
    );

    let lapsed = Account::anonymous(&server);
    let user = site.user("owner");
    lapsed.write(
        "proxy.pem",
        &Draft::proxy(&user, Proxy::Full).valid(-DAY, -HOUR).signed_by(&user).pem(""),
    );
    says(lapsed.shell("procura info", ""), &["Your proxy in", "expired on", "procura logon"]);
}

#[test]
fn a_proxy_from_an_unknown_ca_does_not_stop_a_logon_but_earns_nothing() {
    require!(C);
    let site = Site::new();
    let server = site.serve(OPEN);
    let account = visitor(&server);
    server
        .caller("owner")
        .put(Request::put("robots-only").with("RETRIEVER", "*/CN=robot"))
        .unwrap();
    let elsewhere = Draft::authority(&dn("Other CA")).self_signed();
    account.write(
        "proxy.pem",
        &Draft::user(&dn("robot")).signed_by(&elsewhere).proxy(Proxy::Full).pem(""),
    );

    // Against the reference, the stock client fails at its first write.
    let stock = (!server::is_reference()).then_some("myproxy-logon");
    for logon in ["procura logon"].into_iter().chain(stock) {
        account.shell(&format!("{logon} -l u -S -o out.pem"), PASSPHRASE).succeeds();
        account
            .shell(&format!("{logon} -l robots-only -S -o out.pem"), PASSPHRASE)
            .fails_with("<anonymous>");
    }
    account.shell("procura info -l u", "").fails_with("certificate");
}

#[test]
fn inspect_shows_identity_type_chain_and_time_left() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let (account, user) = (Account::anonymous(&server), site.user("owner"));
    let proxy = Draft::proxy(&user, Proxy::Limited).valid(-HOUR, 3 * DAY + HOUR).signed_by(&user);
    account.write("proxy.pem", &proxy.pem(""));

    let text = account.shell("procura inspect", "").succeeds();
    for line in [
        &format!("identity: {}\n", dn("owner")),
        "type:     limited proxy\n",
        "(3.0 days)\n",
        "trusted:  yes\n",
    ] {
        assert!(text.contains(line), "{text}");
    }
    site.trust.revoke(&site.ca, &[&user]);
    let json: serde_json::Value =
        serde_json::from_str(&account.shell("procura inspect proxy.pem --json", "").succeeds())
            .unwrap();
    assert_eq!((&json["not_after"], &json["trusted"]), (&proxy.ends().into(), &false.into()));
    assert_eq!(json["chain"][1]["type"], "end-entity certificate");

    account.write(
        "old.pem",
        &Draft::user(&dn("owner")).valid(-DAY, -HOUR).signed_by(&site.ca).cert_pem(),
    );
    account.shell("procura inspect old.pem", "").fails_with("key:      absent\ntimeleft: 0:00:00");
    account.write("note.txt", "no credential");
    account.shell("procura inspect note.txt", "").fails_with("note.txt: no certificate found");
}

#[test]
fn the_identity_is_chosen_as_the_stock_client_chooses_it() {
    require!(C);
    let site = Site::new();
    let server = site.serve(OPEN);
    let robot = site.user("robot");
    let account = Account::of(&server, &robot);
    account.write("proxy.pem", &site.user("owner").proxy(Proxy::Full).pem(""));
    for chosen in ["robot", "owner"] {
        for info in ["procura info", "myproxy-info"] {
            account.shell(info, "").fails_with(&dn(chosen));
        }
        let _ = fs::remove_file(account.path("userkey.pem"));
    }
    // Here the stock client gives up.
    account.write("userkey.pem", &robot.key_pem("key phrase"));
    account.shell("procura info", "").fails_with(&dn("owner"));
}

#[test]
fn an_export_opens_in_each_encoding_that_its_passphrase_has_had() {
    require!(OpenSsl);
    let site = Site::new();
    let server = site.serve(OPEN);
    let account = Account::anonymous(&server);
    account.write("both.pem", &site.user("owner").pem(""));
    let (utf8, latin): (&[u8], &[u8]) = ("clé secrète".as_bytes(), b"cl\xE9 secr\xE8te");
    let with_input = |line: &str, input: &[u8]| {
        fs::write(account.path("input"), input).unwrap();
        process::run(account.command("sh").args(["-c", &format!("{line} <input")]), "")
    };
    // The last is what OpenSSL 1.0 made of the first.
    for made_with in [utf8, latin, "clÃ© secrÃ¨te".as_bytes()] {
        for ciphers in ["-macalg sha256", "-legacy"] {
            let export = "openssl pkcs12 -export -in both.pem -out user.p12 -passout stdin";
            with_input(&format!("{export} {ciphers}"), made_with).succeeds();
            let init = format!("{INIT} -C user.p12");
            [utf8, latin].iter().for_each(|typed| drop(with_input(&init, typed).succeeds()));
            with_input(&init, b"cle secrete").fails_with("wrong passphrase");
        }
    }
}

#[test]
fn an_export_with_an_outdated_copy_of_its_ca_uploads() {
    require!(OpenSsl);
    let site = Site::new();
    let server = site.serve(OPEN);
    let (account, user, intermediate) = holder(&server);
    site.trust.add(&intermediate);
    let outdated = Draft::authority(&dn("Intermediate CA")).key(intermediate.key.clone());
    let outdated = outdated.valid(-2 * DAY, -DAY).signed_by(&site.ca);
    let pem = |each: &Credential| String::from_utf8(each.cert.to_pem().unwrap()).unwrap();
    account.write("all.pem", &[pem(&user), user.key_pem(""), pem(&outdated)].concat());
    account
        .shell("openssl pkcs12 -export -in all.pem -out user.p12 -passout stdin", "phrase\n")
        .succeeds();
    eventually("the upload is taken", || {
        account.shell(&format!("{INIT} -C user.p12"), "phrase").output().contains("for 168 hours")
    });
}
