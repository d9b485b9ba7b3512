//! Bad input gets an ERROR that names the cause, and changes nothing.

use std::io::Read;
use std::net::TcpStream;

use openssl::hash::MessageDigest;

use crate::support::process::DEADLINE;
use crate::support::wire::{certificate_request, encode_chain};
use crate::support::*;

/// Runs `abuse` as the owner of the credential `u`, and then expects `u` to be as it was.
fn changes_nothing(directives: &str, abuse: impl FnOnce(&Client, &Credential)) {
    only_procura!("makes no promise about malformed input");
    let site = Site::new();
    let user = site.user("owner");
    let store = Request::store("u").with("KEYRETRIEVERS", "*");
    let pem = user.pem(PASSPHRASE);
    let server = site.serve(&format!("{OPEN}{directives}"));
    let owner = server.client(&user);
    owner.store(store, &pem).unwrap();
    let info = owner.ask(Request::info("u")).unwrap();

    abuse(&owner, &user);
    assert_eq!(owner.ask(Request::info("u")).unwrap(), info);
    assert_eq!(owner.retrieve(Request::retrieve("u")).unwrap(), pem);
}

#[test]
fn a_malformed_or_missing_field_is_named() {
    changes_nothing("", |owner, _| {
        let destroy = || Request::destroy("u");
        for (request, cause) in [
            (destroy().with("VERSION", "MYPROXYv9"), "version"),
            (destroy().without("VERSION"), "version"),
            (destroy().with("COMMAND", 99), "command"),
            (destroy().with("COMMAND", "3x"), "command"),
            (destroy().without("COMMAND"), "command"),
            (destroy().without("USERNAME"), "username"),
            (Request::put(""), "username"),
            (Request::put("u").with("LIFETIME", "soon"), "lifetime"),
            (Request::put("u").with("LIFETIME", "9".repeat(30)), "lifetime"),
        ] {
            owner.ask(request).refused_for(cause);
        }
    });
}

#[test]
fn a_duplicate_field_is_named() {
    changes_nothing("", |owner, _| {
        for (field, value) in [("USERNAME", "other"), ("COMMAND", "2"), ("LIFETIME", "1")] {
            let message = format!("{}{field}={value}\n\0", Request::destroy("u").text());
            let mut connection = owner.connect().unwrap();
            connection.exchange(message).refused_for(field);
        }
    });
}

#[test]
fn bytes_that_are_no_request_get_an_error() {
    changes_nothing("", |owner, _| {
        for message in [b"\0".as_slice(), b"\n\n\0", b"=\0", b"\xff\xfe=\x80\n\0"] {
            owner.connect().unwrap().exchange(message).refused_for("");
        }
    });
}

#[test]
fn gsi_delegation_is_declined() {
    changes_nothing("", |owner, _| {
        let mut connection = owner.handshake().unwrap();
        let message = [b"D".as_slice(), &Request::destroy("u").bytes()].concat();
        connection.exchange(message).refused_for("delegation");
    });
}

#[test]
fn text_that_would_break_or_forge_an_info_reply_is_refused_at_upload() {
    changes_nothing("", |owner, user| {
        for (field, value) in [
            ("CRED_NAME", "one,two"),
            ("CRED_NAME", "a=b"),
            ("CRED_DESC", "see CRED_OWNER=/CN=other"),
            ("CRED_DESC", "see ADDL_CREDS=phantom"),
            ("RETRIEVER", "*|CRED_END_TIME=1"),
        ] {
            owner.put(Request::put("u").with(field, value)).refused();
            let store = Request::store("u").with(field, value);
            owner.store(store, &user.pem(PASSPHRASE)).refused();
        }
    });
}

#[test]
fn a_broken_or_enormous_pattern_is_refused_at_upload() {
    changes_nothing("", |owner, _| {
        let long = "a".repeat(500_000);
        for field in ["RETRIEVER", "RENEWER", "RETRIEVER_TRUSTED", "KEYRETRIEVERS"] {
            for pattern in ["(unclosed", "((a{255}){255}){255}", &long] {
                owner.put(Request::put("u").with(field, pattern)).refused();
            }
        }
    });
}

#[test]
fn a_put_of_bad_der_is_refused() {
    changes_nothing("", |owner, user| {
        let mut damaged = encode_chain(&user.chain());
        damaged[5..40].fill(0xff);
        let no_certificates = b"\0".as_slice();
        let not_a_sequence = b"\x01\x04\x03abc";
        let indefinite_length = b"\x01\x30\x80\0\0";
        let four_gigabytes = b"\x01\x30\x84\xff\xff\xff\xff";
        for chain in [no_certificates, not_a_sequence, indefinite_length, four_gigabytes, &damaged]
        {
            let mut pending = owner.begin_put(&Request::put("u")).unwrap();
            pending.connection.exchange(chain).refused_for("");
        }
    });
}

#[test]
fn an_uploaded_chain_must_belong_to_its_key() {
    changes_nothing("", |owner, user| {
        let mut pending = owner.begin_put(&Request::put("u")).unwrap();
        let for_another_key = encode_chain(&user.proxy(Proxy::Full).chain());
        pending.connection.exchange(for_another_key).refused_for("key");

        let mismatched = Credential::new(user.chain(), keys::spare());
        let store = owner.store(Request::store("u"), &mismatched.pem(""));
        store.refused_for("key");
    });
}

#[test]
fn an_encrypted_key_that_turns_out_not_to_match_its_chain_signs_nothing() {
    only_procura!("makes no promise about malformed input");
    let site = Site::new();
    let server = site.serve(OPEN);
    let owner = server.caller("owner");
    // STORE carries no passphrase, so the mismatch cannot be seen until the first GET.
    let mismatched = Credential::new(site.user("other").chain(), keys::spare());
    let pem = mismatched.pem(PASSPHRASE);
    owner.store(Request::store("u"), &pem).unwrap();
    owner.get(Request::get("u")).refused_for("key");
}

#[test]
fn a_store_of_anything_but_a_certificate_and_key_is_refused() {
    changes_nothing("", |owner, user| {
        let store = |pem: &str| owner.store(Request::store("u"), pem);
        store(&user.cert_pem()).refused_for("key");
        store(&user.key_pem("")).refused_for("certificate");
        store("not PEM at all").refused_for("");
        store(&user.pem("").replacen("MII", "!!!", 1)).refused_for("");
    });
}

#[test]
fn a_bad_or_weak_certificate_request_gets_no_proxy() {
    changes_nothing("", |owner, _| {
        let weak = certificate_request(&keys::weak(), MessageDigest::sha256());
        for (request, cause) in [(weak.as_slice(), "too weak"), (b"\x30\x03abc", "request")] {
            let (mut connection, _) = owner.begin(&Request::get("u")).unwrap();
            connection.send(request).unwrap();
            connection.chain().refused_for(cause);
        }
    });
}

#[test]
fn a_message_over_one_mebibyte_is_refused_by_default() {
    changes_nothing("", |owner, _| {
        let padding = |length| "x".repeat(length);
        let under = Request::info("u").with("PADDING", padding(1_000_000));
        // The padding comes before a required field, so a pause within it cannot end the message.
        let late = |request: Request| request.without("LIFETIME").lifetime(0);
        owner.ask(late(under)).unwrap();
        let over = Request::destroy("u").with("PADDING", padding(1 << 20));
        owner.ask(late(over)).refused_for("request_size_limit");
    });
}

#[test]
fn request_size_limit_applies_to_requests_and_uploads() {
    changes_nothing("request_size_limit 8000\n", |owner, user| {
        let over = Request::destroy("u").with("PADDING", "x".repeat(8000));
        owner.ask(over).refused_for("request_size_limit");
        let long_chain = user.pem("") + &user.cert_pem().repeat(6);
        let store = owner.store(Request::store("u"), &long_chain);
        store.refused_for("request_size_limit");
    });
}

#[test]
fn request_timeout_ends_a_slow_client_at_any_stage() {
    only_procura!("aborts the process that serves the client");
    let site = Site::new();
    let server = site.serve(&format!("{OPEN}request_timeout 3\n"));
    let owner = server.caller("owner");
    let mut before_handshake = TcpStream::connect(server.address).unwrap();
    let mut silent = owner.connect().unwrap();
    let (mut mid_upload, _) = owner.begin(&Request::store("u")).unwrap();

    silent.reply().refused_for("request_timeout");
    mid_upload.reply().refused_for("request_timeout");
    before_handshake.set_read_timeout(Some(DEADLINE)).unwrap();
    before_handshake.read_to_end(&mut Vec::new()).unwrap();
    owner.ask(Request::info("u")).refused_for("no credentials");
}

#[test]
fn a_trickle_of_bytes_does_not_put_off_request_timeout() {
    let site = Site::new();
    let server = site.serve(&format!("{OPEN}request_timeout 2\n"));
    let mut connection = server.anonymous().connect().unwrap();
    eventually("the server hangs up", || connection.send("x").is_err());
}
