//! The online CA: who gets a certificate, what it says, and its serial number.

use std::fs;

use openssl::hash::MessageDigest;
use openssl::x509::X509;

use crate::support::peers::require;
use crate::support::*;

const LISTS: &str = r#"
accepted_credentials "*"
authorized_retrievers "*"
trusted_retrievers "*/CN=portal" "*/CN=owner"
authorized_renewers "*/CN=robot"
"#;

/// A config under which the site's root certifies `owner` and `expired`.
pub fn authority(site: &Site) -> String {
    issuing_as(site, &site.ca)
}

fn issuing_as(site: &Site, ca: &Credential) -> String {
    let map = format!("\"{}\" expired,owner\n\"{}\" owner\n", dn("owner"), dn("other"));
    format!(
        "{LISTS}certificate_issuer_cert {}\ncertificate_issuer_key {}\n\
         certificate_issuer_key_passphrase \"{PASSPHRASE}\"\ncertificate_mapfile {}\n",
        site.write("cacert.pem", ca.cert_pem()).display(),
        site.write("cakey.pem", ca.key_pem(PASSPHRASE)).display(),
        site.write("grid-mapfile", map).display(),
    )
}

/// `got` is no proxy, and a server takes its holder for `role`.
#[track_caller]
pub fn assert_certifies(server: &Server, got: &Credential, role: &str) {
    assert!(got.extension("1.3.6.1.5.5.7.1.14").is_none());
    let holder = server.client(got);
    holder.put(Request::put("proof")).unwrap();
    assert_eq!(holder.ask(Request::info("proof")).unwrap().field("CRED_OWNER"), dn(role));
    holder.ask(Request::destroy("proof")).unwrap();
}

pub fn described(got: &Credential) -> String {
    String::from_utf8(got.cert.to_text().unwrap()).unwrap()
}

fn ask(user: &str) -> Request {
    Request::get(user).passphrase("").lifetime(DAY)
}

fn certificate(server: &Server) -> Outcome<Credential> {
    server.caller("portal").get(ask("owner"))
}

fn serial(server: &Server) -> String {
    let got = certificate(server).unwrap();
    got.cert.serial_number().to_bn().unwrap().to_hex_str().unwrap().to_string()
}

#[test]
fn a_trusted_retriever_gets_a_client_certificate_for_a_mapped_user() {
    let site = Site::new();
    let server = site.serve(&authority(&site));

    let got = certificate(&server).unwrap();
    assert_certifies(&server, &got, "owner");
    got.assert_lasts(12 * HOUR);
    for words in ["CA:FALSE", "Web Client", "Data Encipherment", "Subject Key Id", "sha256With"] {
        assert!(described(&got).contains(words), "{words}");
    }
    let portal = server.caller("portal");
    portal.get(ask("owner").lifetime(HOUR)).unwrap().assert_lasts(HOUR);
    portal.get(ask("stranger")).refused_with("unknown username: stranger");
    portal.retrieve(Request::retrieve("owner")).refused();
    for outsider in [server.anonymous(), server.caller("other"), server.caller("owner")] {
        outsider.get(ask("owner")).refused();
        outsider.get(Request::get("owner")).refused();
    }
}

#[test]
fn a_stored_credential_comes_before_the_ca() {
    let site = Site::new();
    let server = site.serve(&authority(&site));
    server.caller("owner").put(Request::put("owner")).unwrap();
    certificate(&server).refused_with("invalid credential passphrase");
}

#[test]
fn a_renewer_must_prove_the_mapped_name_and_no_proxy_may_be_limited() {
    const LIMITED: &str = "MyProxy CA will not accept limited proxy for authentication.";
    let site = Site::new();
    let server = site.serve(&authority(&site));
    let renew =
        |role, kind| server.caller("robot").proving(&site.user(role).proxy(kind)).get(ask("owner"));

    assert_certifies(&server, &renew("owner", Proxy::Full).unwrap(), "owner");
    renew("other", Proxy::Full).refused();
    renew("owner", Proxy::Limited).refused_with(LIMITED);
    let limited = site.user("portal").proxy(Proxy::Limited);
    server.client(&limited).get(ask("owner")).refused_with(LIMITED);
}

#[test]
fn a_sub_ca_sends_its_chain_and_follows_the_sites_profile() {
    let site = Site::new();
    let sub = Draft::authority(&dn("Sub CA")).key(keys::spare()).signed_by(&site.ca);
    site.trust.set_signing_policy(&sub, "/DC=org/DC=example/*");
    fs::create_dir(site.path("issued")).unwrap();
    let extensions = "keyUsage = digitalSignature # only\ncertificatePolicies = 1.2.3.4\n\
        authorityKeyIdentifier = keyid,issuer:always\n\
        crlDistributionPoints = @crl\n[crl]\nURI.1 = http://ca.example.org/crl\n";
    let server = site.serve(&format!(
        "{}certificate_issuer_subca_certfile {}\ncertificate_extfile {}\ncertificate_out_dir {}
        certificate_issuer_hashalg sha512\ncertificate_issuer_email_domain example.org
        max_cert_lifetime 2\ncertificate_serial_skip 420\n",
        issuing_as(&site, &sub),
        site.path("cacert.pem").display(),
        site.write("extensions", extensions).display(),
        site.path("issued").display(),
    ));

    let got = certificate(&server).unwrap();
    got.assert_lasts(2 * HOUR);
    assert_eq!(got.issuers, [sub.cert]);
    let text = described(&got);
    for words in ["sha512With", "email:owner@example.org", "1.2.3.4", "ca.example.org/crl"] {
        assert!(text.contains(words), "{words}: {text}");
    }
    assert!(!text.contains("Encipherment"));
    let archived = fs::read(site.path("issued/01:A4.pem")).unwrap();
    assert_eq!(X509::from_pem(&archived).unwrap(), got.cert);
}

#[test]
fn policies_may_have_qualifiers() {
    let site = Site::new();
    let file = site.write(
        "extensions",
        "certificatePolicies = ia5org, 1.2.3, @own\n[own]\npolicyIdentifier = 1.2.4\n\
        CPS.1 = \"http://ca.example.org/#cps\"\nuserNotice.1 = @notice\n\
        [notice]\nexplicitText = Short-lived, for logon\n",
    );
    let server =
        site.serve(&format!("{}certificate_extfile {}\n", authority(&site), file.display()));

    let text = described(&certificate(&server).unwrap());
    let words = text.split_whitespace().collect::<Vec<_>>().join(" ");
    let expected = "Policy: 1.2.3 Policy: 1.2.4 CPS: http://ca.example.org/#cps \
        User Notice: Explicit Text: Short-lived, for logon";
    assert!(words.contains(expected), "{text}");
}

#[test]
fn the_ca_certifies_neither_its_own_name_nor_past_its_own_end() {
    only_procura!("checks neither");
    let site = Site::new();
    let sub = |until| {
        let sub = Draft::authority(&dn("Sub CA")).key(keys::ec()).valid(-DAY, until);
        issuing_as(&site, &sub.signed_by(&site.ca))
    };
    let server = site.serve(&sub(HOUR));
    certificate(&server).unwrap().assert_lasts(HOUR);
    site.write("grid-mapfile", format!("\"{}\" owner", dn("Sub CA")));
    certificate(&server).refused();
    server.await_log("it is the CA's own");
    drop(server);

    let server = site.serve(&sub(-HOUR));
    certificate(&server).refused();
    server.await_log("it is valid only from");
}

#[test]
fn programs_choose_the_name_and_extensions_and_may_object() {
    let site = Site::new();
    let checker = |name: &str, label: &str| {
        site.script(name, &format!(r#"grep -q 'BEGIN {label}-' && [ ! -e "$0.no" ]"#))
    };
    let server = site.serve(&format!(
        "{}certificate_mapapp {}\ncertificate_extapp {}
        certificate_request_checker {}\ncertificate_issuer_checker {}\n",
        authority(&site),
        site.script("map", &format!(r#"echo "{}"; [ "$1" != stranger ]"#, dn("mapped $1"))),
        site.script("ext", r#"echo "nsComment=for $1"; [ ! -e "$0.no" ]"#),
        checker("request", "CERTIFICATE REQUEST"),
        checker("issued", "CERTIFICATE"),
    ));

    let got = certificate(&server).unwrap();
    assert_certifies(&server, &got, "mapped owner");
    assert!(described(&got).contains("for owner"));
    server.caller("portal").get(ask("stranger")).refused();
    for objection in ["ext.no", "request.no", "issued.no"] {
        let path = site.write(objection, "");
        certificate(&server).refused();
        fs::remove_file(path).unwrap();
    }
}

#[test]
fn an_issuer_program_reads_the_request_and_writes_the_certificate() {
    require!(OpenSsl);
    let site = Site::new();
    authority(&site);
    let program = site.script(
        "issuer",
        &format!(
            r#"cd "$(dirname "$0")"; cat > input; [ -e canned ] && exec cat canned
            openssl x509 -req -in input -subj '{}' -CA cacert.pem -CAkey cakey.pem \
                -passin 'pass:{PASSPHRASE}' -set_serial 7 -days 1 2> /dev/null"#,
            dn("issued")
        ),
    );
    let map = site.path("grid-mapfile");
    let server = site.serve(&format!(
        "{LISTS}certificate_issuer_program {program}\ncertificate_mapfile {}\nmax_cert_lifetime 1\n",
        map.display()
    ));

    assert_certifies(&server, &certificate(&server).unwrap(), "issued");
    let input = fs::read_to_string(site.path("input")).unwrap();
    assert!(input.starts_with("username=owner\npassphrase=\nproxy_lifetime=86400\n"), "{input}");
    assert!(input.contains("=NULL\nmax_cert_lifetime=3600\n\n-----BEGIN CERTIFICATE REQUEST"));
    server.caller("other").get(ask("owner")).refused();
    // With no name to compare, the portal might be refreshing itself.
    server.caller("portal").get(ask("stranger")).refused();

    only_procura!("sends whatever certificate the program writes");
    site.write("canned", Draft::user(&dn("x")).key(keys::ec()).signed_by(&site.ca).cert_pem());
    certificate(&server).refused();
    server.await_log("not for the requested key");
}

#[test]
fn a_short_key_or_a_forged_request_is_refused() {
    let site = Site::new();
    let server = site.serve(&authority(&site));
    let portal = server.caller("portal");
    portal.get_for_key(ask("owner"), keys::ec(), MessageDigest::sha256()).refused_for("only RSA");

    let mut forged = wire::certificate_request(&keys::spare(), MessageDigest::sha256());
    *forged.last_mut().unwrap() ^= 1;
    let (mut connection, _) = portal.begin(&ask("owner")).unwrap();
    connection.exchange(forged).refused_for("did not sign");
    drop(server);

    let server = site.serve(&(authority(&site) + "min_keylen 3072\n"));
    certificate(&server).refused_for("at least 3072 bits");
}

#[test]
fn serial_numbers_continue_from_the_file_and_keep_it_current() {
    let site = Site::new();
    let file = site.write("serial", "01FE\n");
    let more = format!("certificate_serialfile {}\ncertificate_serial_skip 3\n", file.display());
    let server = site.serve(&(authority(&site) + &more));

    assert_eq!([serial(&server), serial(&server)], ["01FE", "0201"]);
    assert_eq!(fs::read_to_string(file).unwrap(), "0204\n");
}

#[test]
fn serial_numbers_survive_a_crash_and_a_stale_or_lost_file() {
    only_procura!("has only the file");
    let site = Site::new();
    let config = authority(&site);
    assert_eq!(serial(&site.serve(&config)), "01");
    site.write("store/serial", "01\n");
    assert_eq!(serial(&site.serve(&config)), "02");
    fs::remove_file(site.path("store/serial")).unwrap();
    let server = site.serve(&config);
    assert_eq!(serial(&server), "03");
    server.await_log("granted by server's trusted_retrievers policy, serial 03");

    let mut racing = std::thread::scope(|scope| {
        [(); 4].map(|()| scope.spawn(|| serial(&server))).map(|thread| thread.join().unwrap())
    });
    racing.sort();
    assert_eq!(racing, ["04", "05", "06", "07"]);
    site.write("store/serial", "1O0\n");
    certificate(&server).refused();
    server.await_log("one hexadecimal number");
}

#[test]
fn a_ca_that_could_not_issue_does_not_start() {
    only_procura!("finds out at the first request");
    let site = Site::new();
    let user = Draft::user(&dn("user")).key(keys::ec()).signed_by(&site.ca);
    site.write("user.pem", user.pem(""));
    site.write("empty.ext", "");
    site.write("bad.ext", "\nkeyUsage = everything\n");
    let config = authority(&site);
    for (lines, expected) in [
        (
            "certificate_issuer_key_passphrase wrong",
            ["config:7: certificate_issuer_key", "wrong passphrase"],
        ),
        ("certificate_issuer_key user.pem", ["config:10: ", "does not match"]),
        (
            "certificate_issuer_cert user.pem\ncertificate_issuer_key user.pem",
            ["config:10: ", "not a CA's"],
        ),
        ("certificate_extfile bad.ext", ["bad.ext", "line 2: keyUsage"]),
        ("certificate_extfile empty.ext", ["empty.ext", "none is given"]),
        ("certificate_mapfile absent", ["config:10: ", "absent"]),
        ("certificate_issuer_program /bin/true", ["config:6: ", "cannot be used with"]),
        ("certificate_issuer_hashalg md5", ["config:10: ", "use sha256"]),
    ] {
        let log = site.fail_to_serve(&format!("{config}{lines}"));
        assert!(expected.iter().all(|words| log.contains(words)), "{lines}: {log}");
        assert!(!log.contains(PASSPHRASE));
    }
}

#[test]
fn proxies_carry_the_sites_extensions() {
    only_procura!("drops the connection when it has extensions to add to a proxy");
    let site = Site::new();
    let owner = site.user("owner");
    let file = site.write("extensions", "1.2.3.4=ASN1:UTF8String:from the file\n");
    let program = site.script("ext", r#"grep -q CERTIFICATE "$2" && echo "nsComment=for $1""#);
    for (line, words) in [
        (format!("proxy_extfile {}\n", file.display()), "from the file"),
        (format!("proxy_extapp {program}\n"), "for u"),
    ] {
        let server = site.serve(&(line + OPEN));
        server.client(&owner).put(Request::put("u")).unwrap();
        let got = server.anonymous().get(Request::get("u")).unwrap();
        got.assert_proxy_of(&owner, &site.ca);
        assert!(described(&got).contains(words));
    }
}

#[test]
fn extensions_may_narrow_a_proxys_usage_but_not_change_its_kind() {
    only_procura!("issues the proxy without extensions that it cannot read");
    let site = Site::new();
    site.write("extensions", "keyUsage=critical,digitalSignature");
    let server = site.serve(&format!("{OPEN}proxy_extfile extensions"));
    server.caller("owner").put(Request::put("u")).unwrap();
    let get = || server.anonymous().get(Request::get("u"));

    assert!(!described(&get().unwrap()).contains("Encipherment"));
    for bad in ["proxyCertInfo=critical,language:id-ppl-inheritAll", "noSuchExtension=1"] {
        site.write("extensions", bad);
        get().refused_for("its log has the cause");
    }
}

#[test]
fn an_extension_program_with_nothing_to_say_leaves_the_defaults() {
    only_procura!("issues with no extensions at all");
    let site = Site::new();
    let server = site.serve(&format!(
        "{}certificate_extapp {}\n",
        authority(&site),
        site.script("ext", "echo")
    ));
    assert!(described(&certificate(&server).unwrap()).contains("Web Client"));
}
