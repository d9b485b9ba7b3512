//! OCSP, against `openssl ocsp`.

use std::io::{Read, Write};
use std::net::TcpListener;

use super::check;
use crate::support::peers::require;
use crate::support::process::{Background, private_network};
use crate::support::*;

const URL: &str = "ocsp_responder_url http://127.0.0.1:8080/ocsp\n";
const REQUIRED: &str = "ocsp_required true\n";
const REVOKED: &str = "OCSP says EEC is revoked!";
/// extendedKeyUsage, and a value that holds OCSPSigning.
const FOR_OCSP: (&str, &[u8]) = ("2.5.29.37", b"\x30\x0a\x06\x08\x2b\x06\x01\x05\x05\x07\x03\x09");

/// Its answers last an hour. It does not know the rest.
fn responder(
    site: &Site,
    signer: &Credential,
    good: &[&Credential],
    revoked: &[&Credential],
) -> Background {
    let line = |state, date, each: &&Credential| {
        let serial = each.cert.serial_number().to_bn().unwrap().to_hex_str().unwrap();
        format!("{state}\t491231000000Z\t{date}\t{serial}\tunknown\t/CN={serial}\n")
    };
    let lines = good
        .iter()
        .map(|each| line("V", "", each))
        .chain(revoked.iter().map(|each| line("R", "200101000000Z", each)));
    site.write("index", lines.collect::<String>());
    site.write("ca.pem", site.ca.cert_pem());
    site.write("responder.pem", signer.pem(""));
    let flags =
        "ocsp -port 8080 -index index -CA ca.pem -rsigner responder.pem -nmin 60 -ignore_err";
    let responder = Background::start(site.command("openssl").args(flags.split(' ')));
    eventually("the responder listens", || responder.output().contains("waiting for OCSP"));
    responder
}

fn site() -> Site {
    private_network();
    Site::new()
}

#[test]
fn revoked_refuses_a_stored_credential_an_upload_a_renewal_and_the_caller() {
    only_procura!("does not ask about the caller");
    require!(SiteServices);
    require!(Curl);
    let site = site();
    let [good, bad, newer, robot] = ["good", "bad", "bad", "robot"].map(|role| site.user(role));
    let server = site.serve(OPEN);
    server.client(&bad).put(Request::put("bad")).unwrap();
    server.client(&good).put(Request::put("good")).unwrap();
    server
        .client(&newer)
        .put(Request::put("job").passphrase("").with("RENEWER", "*/CN=robot"))
        .unwrap();
    drop(server);

    let _responder = responder(&site, &site.ca, &[&good, &newer, &robot], &[&bad]);
    let server = site.serve(&format!("{OPEN}{URL}https_listen 127.0.0.1:0\nadmin_clients \"*\"\n"));
    server.client(&good).get(Request::get("good")).unwrap();
    server.anonymous().get(Request::get("bad")).refused_with(REVOKED);
    server.client(&bad.proxy(Proxy::Full)).get(Request::get("good")).refused_with(REVOKED);
    server
        .client(&good)
        .put_from(Request::put("new"), &bad)
        .refused_with("Credentials are not valid.");
    server.client(&good).store(Request::store("new"), &bad.pem(PASSPHRASE)).refused_with(REVOKED);
    let renew = |held: &Credential| {
        server
            .client(&robot)
            .proving(&held.proxy(Proxy::Full))
            .get(Request::get("job").passphrase(""))
    };
    renew(&newer).unwrap();
    renew(&bad).refused_with(REVOKED);
    assert_eq!(
        [&good, &bad].map(|admin| server.https().holding(admin).get("/console").status),
        [200, 403]
    );
    site.admin("explain get -l bad --anonymous").fails_with(REVOKED);
}

#[test]
fn only_the_ca_its_delegate_or_a_named_signer_is_believed() {
    only_procura!("has no ocsp_required");
    require!(SiteServices);
    let site = site();
    let (good, bad) = (site.user("good"), site.user("bad"));
    let delegate_of =
        |ca| Draft::user(&dn("responder")).extension(FOR_OCSP.0, FOR_OCSP.1).signed_by(ca);
    let (outsider, other_ca) = (Draft::user(&dn("outsider")).self_signed(), site.second_ca());
    let named = format!(
        "ocsp_responder_cert {}\n",
        site.write("signers.pem", outsider.cert_pem()).display()
    );
    for (signer, more, is_believed) in [
        (delegate_of(&site.ca), "", true),
        (outsider.clone(), &*named, true),
        (outsider, "", false),
        (site.user("anybody"), "", false),
        (delegate_of(&other_ca), "", false),
    ] {
        let _responder = responder(&site, &signer, &[&good], &[&bad]);
        let server = site.serve(&format!("{OPEN}{URL}{more}"));
        assert_eq!(server.client(&bad).put(Request::put("bad")).is_err(), is_believed);
        assert_eq!(check(&site).contains("may not speak for this CA"), !is_believed);
        drop(server);
        let server = site.serve(&format!("{OPEN}{URL}{more}{REQUIRED}"));
        assert_eq!(server.client(&good).put(Request::put("good")).is_ok(), is_believed);
    }
}

#[test]
fn unknown_and_down_pass_unless_required_and_answers_are_kept() {
    only_procura!("has no ocsp_required");
    require!(SiteServices);
    let site = site();
    let [good, bad, late, unknown] = ["good", "bad", "late", "unknown"].map(|role| site.user(role));
    for is_required in [false, true] {
        let running = responder(&site, &site.ca, &[&good, &late], &[&bad]);
        let server = site.serve(&format!("{OPEN}{URL}ocsp_required {is_required}\n"));
        let upload = |who: &Credential, name| server.client(who).put(Request::put(name));
        upload(&good, "good").unwrap();
        upload(&bad, "bad").refused_with(REVOKED);
        assert_eq!(upload(&unknown, "unknown").is_err(), is_required);

        drop(running);
        server.signal(nix::sys::signal::Signal::SIGHUP);
        server.await_log("reloaded the host certificate");
        upload(&good, "good").unwrap();
        upload(&bad, "bad").refused_with(REVOKED);
        assert!(check(&site).contains("is down"));
        if is_required {
            upload(&late, "late").refused_for("responder http://127.0.0.1:8080/ocsp is down");
            let _running = responder(&site, &site.ca, &[&late], &[]);
            eventually("it is asked again", || upload(&late, "late").is_ok());
        } else {
            upload(&late, "late").unwrap();
        }
    }
}

#[test]
fn a_silent_responder_is_waited_for_once() {
    only_procura!("waits for ever");
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let site = Site::new();
    let server =
        site.serve(&format!("{OPEN}ocsp_responder_url http://{}\n", silent.local_addr().unwrap()));
    let callers: Vec<_> = (0..8).map(|number| server.caller(&format!("user{number}"))).collect();
    for caller in &callers {
        caller.ask(Request::info("nobody")).refused_for("no credentials found");
    }
    silent.set_nonblocking(true).unwrap();
    // The first, and perhaps another in the background.
    assert!((1..4).contains(&silent.incoming().take_while(Result::is_ok).count()));
    assert_eq!(server.log().matches("is down").count(), 1);
}

#[test]
fn aia_prefers_the_certificates_own_responder_and_a_misspelling_stops_the_start() {
    only_procura!("takes a misspelt policy for none");
    require!(SiteServices);
    let site = site();
    let access = yasna::construct_der(|all| {
        all.write_sequence(|all| {
            all.next().write_sequence(|one| {
                one.next().write_oid(&"1.3.6.1.5.5.7.48.1".parse().unwrap());
                one.next().write_tagged_implicit(yasna::Tag::context(6), |uri| {
                    uri.write_ia5_string("http://localhost:8080")
                });
            });
        });
    });
    let bad = Draft::user(&dn("bad")).extension("1.3.6.1.5.5.7.1.1", &access).signed_by(&site.ca);
    let _responder = responder(&site, &site.ca, &[], &[&bad]);
    let elsewhere = format!("{OPEN}ocsp_responder_url http://127.0.0.1:9\n");
    site.serve(&elsewhere).client(&bad).put(Request::put("u")).unwrap();
    site.serve(&format!("{elsewhere}ocsp_policy \"aia\"\n"))
        .client(&bad)
        .put(Request::put("u"))
        .refused_with(REVOKED);
    for line in ["ocsp_policy aya", "ocsp_responder_url ocsp.example", "ocsp_required true"] {
        assert!(site.fail_to_serve(line).contains(line.split(' ').next().unwrap()));
    }
}

#[test]
fn an_http_error_about_one_certificate_excuses_no_other() {
    only_procura!("does not ask about the caller");
    require!(SiteServices);
    let site = site();
    let (odd, bad) = (site.user("odd"), site.user("bad"));
    let server = site.serve(&format!("{OPEN}{URL}"));
    let listener = TcpListener::bind("127.0.0.1:8080").unwrap();
    let refuses = std::thread::spawn(move || {
        let mut socket = listener.accept().unwrap().0;
        assert!(socket.read(&mut [0; 4096]).unwrap() > 0);
        socket.write_all(b"HTTP/1.1 404 No\r\nContent-Length: 0\r\n\r\n").unwrap();
        let _ = socket.read_to_end(&mut Vec::new());
    });
    server.client(&odd).put(Request::put("odd")).unwrap();
    refuses.join().unwrap();
    let _responder = responder(&site, &site.ca, &[], &[&bad]);
    server.client(&bad).put(Request::put("bad")).refused_with(REVOKED);
}
