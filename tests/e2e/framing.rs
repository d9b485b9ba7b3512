//! The protocol has no framing, so the server must find the end of each message by itself.

use openssl::hash::MessageDigest;
use openssl::ssl::SslVersion;

use crate::support::outcome::Failure;
use crate::support::wire::{Connection, Method, certificate_request, encode_chain};
use crate::support::*;

/// Sends the records in turn, the `0` among them, and expects the reply to INFO for `u`.
fn info_is_understood(records: &[&[u8]]) {
    let site = Site::new();
    let server = site.serve(OPEN);
    let owner = server.caller("owner");
    owner.put(Request::put("u")).unwrap();
    let mut connection = owner.handshake().unwrap();
    for record in records {
        connection.send(record).unwrap();
    }
    assert_eq!(connection.reply().unwrap().field("CRED_OWNER"), dn("owner"));
}

fn send_in_pieces(connection: &mut Connection, message: &[u8]) {
    // The first pieces end inside the length of a DER object or signature.
    let (head, tail) = message.split_at(8);
    for piece in head.chunks(1).chain(tail.chunks(300)) {
        connection.send(piece).unwrap();
    }
}

#[test]
fn a_request_may_be_joined_to_the_delegation_flag() {
    only_procura!("cannot tell where this message ends");
    info_is_understood(&[&[b"0".as_slice(), &Request::info("u").bytes()].concat()]);
}

#[test]
fn a_request_may_come_a_byte_at_a_time() {
    let bytes = [b"0".as_slice(), &Request::info("u").bytes()].concat();
    info_is_understood(&bytes.chunks(1).collect::<Vec<_>>());
}

#[test]
fn a_request_may_end_without_a_nul() {
    info_is_understood(&[b"0", Request::info("u").text().as_bytes()]);
}

#[test]
fn a_request_may_be_indented_and_end_without_even_a_newline() {
    let text = Request::info("u").text().replace('\n', "\n ");
    info_is_understood(&[b"0", text.trim_end().as_bytes()]);
}

#[test]
fn unknown_lines_are_ignored() {
    let request = Request::info("u").with("FUTURE_FIELD", "x");
    info_is_understood(&[b"0", &request.bytes()]);
}

#[test]
fn a_pause_before_the_required_fields_are_in_does_not_end_the_request() {
    only_procura!("cannot tell where this message ends");
    let site = Site::new();
    let server = site.serve(OPEN);
    let mut connection = server.anonymous().connect().unwrap();
    connection.send("VERSION=MYPROXYv2\nCOMMAND=0\nUSERNAME=sl").unwrap();
    std::thread::sleep(std::time::Duration::from_millis(600));
    connection
        .exchange("ow\nPASSPHRASE=anything\nLIFETIME=0\n\0")
        .refused_with(r#"No credentials exist for username "slow"."#);
}

#[test]
fn chains_answers_and_certificate_requests_may_be_split() {
    only_procura!("cannot tell where this message ends");
    let site = Site::new();
    let server = site.serve(OPEN);
    let user = site.user("owner");

    let put = Request::put("u").passphrase("").with("RENEWER", "*");
    let mut pending = server.client(&user).begin_put(&put).unwrap();
    let chain = Draft::proxy(&user, Proxy::Full).certify(&pending.key, &user);
    send_in_pieces(&mut pending.connection, &encode_chain(&chain));
    pending.connection.reply().unwrap();

    let mut connection = server.caller("robot").connect().unwrap();
    let offer = connection.exchange(Request::get("u").passphrase("").bytes());
    let Err(Failure::Challenged(offer)) = offer else {
        panic!("expected a challenge, got {offer:?}");
    };
    let answer = Method::Sha256.answer(Method::Sha256.challenge(&offer), &user);
    send_in_pieces(&mut connection, &answer);
    connection.reply().unwrap();

    let key = keys::spare();
    let request = certificate_request(&key, MessageDigest::sha256());
    send_in_pieces(&mut connection, &request);
    Credential::new(connection.chain().unwrap(), key).assert_proxy_of(&user, &site.ca);
}

/// Sends a credential's PEM text with `send`, and expects the whole of it to be stored.
fn store_is_understood(send: fn(&mut Connection, &str)) {
    let site = Site::new();
    let server = site.serve(OPEN);
    let user = site.user("owner");
    let (owner, pem) = (server.client(&user), user.proxy(Proxy::Full).pem(PASSPHRASE));
    let store = Request::store("u").with("KEYRETRIEVERS", "*");
    let (mut connection, _) = owner.begin(&store).unwrap();
    send(&mut connection, &pem);
    connection.reply().unwrap();
    assert_eq!(owner.retrieve(Request::retrieve("u")).unwrap(), pem);
}

#[test]
fn a_stored_credential_may_end_without_a_nul() {
    store_is_understood(|connection, pem| connection.send(pem).unwrap());
}

#[test]
fn a_stored_credential_may_be_split() {
    store_is_understood(|connection, pem| {
        send_in_pieces(connection, format!("{pem}\0").as_bytes())
    });
}

/// Sends all of `request` but `rest`, which follows after a pause that the server takes for its end.
fn send_with_late(client: &Client, request: &Request, rest: &str) -> Connection {
    let mut connection = client.connect().unwrap();
    connection.send(request.text().strip_suffix(rest.trim_end_matches('\0')).unwrap()).unwrap();
    std::thread::sleep(std::time::Duration::from_millis(600));
    connection.send(rest).unwrap();
    connection
}

/// With this hello, some of the first pieces are just what the Python client sends.
#[test]
fn a_request_may_be_cut_anywhere_after_its_usual_fields() {
    only_procura!("takes what has come for the whole");
    let site = Site::new();
    let (server, user) = (site.serve(OPEN), site.user("owner"));
    let owner = server.client(&user).tls(SslVersion::TLS1_2).with_tickets();
    let cut = |request: &Request, late: &str| {
        let mut connection = owner.connect().unwrap();
        connection.send(request.text().strip_suffix(late.trim_end_matches('\0')).unwrap()).unwrap();
        std::thread::sleep(std::time::Duration::from_millis(50));
        connection.send(late).unwrap();
        connection.reply().map(|_| connection).unwrap()
    };
    owner.put(Request::put("u")).unwrap();
    let whole = "0\nCRED_NAME=work\nRETRIEVER=*/CN=owner\n";
    for (at, nul) in [0, 1, 2, 6, 14, 17, 22, 28].into_iter().flat_map(|at| [(at, ""), (at, "\0")])
    {
        let store =
            Request::store("u").lifetime(3600).named("work").with("RETRIEVER", "*/CN=owner");
        cut(&store, &format!("{}{nul}", whole.split_at(at).1))
            .exchange(user.pem(PASSPHRASE) + "\0")
            .unwrap();
        let listed = owner.ask(Request::info("u").named("work")).unwrap();
        assert_eq!(listed.field("CRED_RETRIEVER"), "*/CN=owner", "{at}");

        let late = "0\nCRED_NAME=work\n".split_at(at.min(14)).1;
        if at <= 2 || !nul.is_empty() {
            let mut get =
                cut(&Request::get("u").lifetime(3600).named("work"), &format!("{late}{nul}"));
            get.send(certificate_request(&keys::spare(), MessageDigest::sha256())).unwrap();
            assert_eq!(get.chain().unwrap()[1], user.cert, "{at}");
        }
        cut(
            &Request::destroy("u").passphrase("PASSPHRASE").lifetime(10).named("work"),
            &format!("{late}\0"),
        );
        owner.ask(Request::info("u").named("work")).refused();
        owner.get(Request::get("u")).unwrap();
    }
}

#[test]
fn a_request_that_seemed_whole_keeps_its_late_name_and_restrictions() {
    only_procura!("takes what has come for the whole");
    for version in [SslVersion::TLS1_2, SslVersion::TLS1_3] {
        let site = Site::new();
        let (server, user) = (site.serve(OPEN), site.user("owner"));
        let owner = server.client(&user).tls(version);
        let retrievers = |name| {
            owner.ask(Request::info("u").named(name)).unwrap().field("CRED_RETRIEVER").to_owned()
        };
        let named = |request: Request, name| request.named(name).with("RETRIEVER", "*/CN=owner");

        for (name, rest) in
            [("a", "CRED_NAME=a\nRETRIEVER=*/CN=owner\n\0"), ("b", "RETRIEVER=*/CN=owner\n")]
        {
            let mut store = send_with_late(&owner, &named(Request::store("u"), name), rest);
            store.reply().unwrap();
            store.exchange(user.pem(PASSPHRASE) + "\0").unwrap();
            assert_eq!(retrievers(name), "*/CN=owner");
        }
        let request = named(Request::put("u"), "c");
        let mut connection = send_with_late(&owner, &request, "RETRIEVER=*/CN=owner\n\0");
        connection.reply().unwrap();
        let key = connection.certificate_request().unwrap().public_key().unwrap();
        client::PendingPut { connection, key }
            .finish(Draft::proxy(&user, Proxy::Full), &user)
            .unwrap();
        assert_eq!(retrievers("c"), "*/CN=owner");

        // First with no unnamed credential, for which the start of the request is refused.
        let other = site.user("owner");
        for _ in 0..2 {
            let mut get = send_with_late(&owner, &Request::get("u").named("a"), "CRED_NAME=a\n\0");
            get.reply().unwrap();
            get.send(certificate_request(&keys::spare(), MessageDigest::sha256())).unwrap();
            assert_eq!(get.chain().unwrap()[1], user.cert);
            owner.store(Request::store("u"), &other.pem(PASSPHRASE)).unwrap();
        }
        send_with_late(&owner, &Request::destroy("u").named("a"), "CRED_NAME=a\n\0")
            .reply()
            .unwrap();
        owner.get(Request::get("u")).unwrap();
        owner.get(Request::get("u").named("a")).refused();
    }
}
