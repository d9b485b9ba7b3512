use std::time::Duration;

use proptest::collection::{btree_map, btree_set, vec};
use proptest::option;
use proptest::prelude::*;

use super::binary::{Answer, encode_chain, parse_chain};
use super::frame::Shape;
use super::*;
use crate::base::clock::Timestamp;
use crate::seeded;

const SHAPES: [Shape; 7] = [
    Shape::Request,
    Shape::Reply,
    Shape::Pem,
    Shape::CertificateRequest,
    Shape::Chain,
    Shape::ChainOrReply,
    Shape::Answer,
];

/// Any bytes that a line can hold, often looking like the protocol itself.
fn value() -> impl Strategy<Value = Vec<u8>> {
    let bytes = vec(any::<u8>().prop_filter("one line", |byte| !breaks_framing(byte)), 1..20);
    prop_oneof![bytes, "( |=|,|USERNAME=|CRED_|NAME=|a){1,5}".prop_map(String::into_bytes)]
}

fn optional_text() -> impl Strategy<Value = Option<Text>> {
    option::of(value().prop_map(Text::from))
}

fn patterns() -> impl Strategy<Value = Patterns> {
    [optional_text(), optional_text(), optional_text(), optional_text()].prop_map(
        |[retrievers, renewers, key_retrievers, trusted_retrievers]| Patterns {
            retrievers,
            renewers,
            key_retrievers,
            trusted_retrievers,
        },
    )
}

prop_compose! {
    fn request()(
        command in proptest::sample::select(&Command::ALL[..]),
        (username, name) in (value(), optional_text()),
        (passphrase, new_passphrase) in (value(), value()),
        (seconds, description, patterns) in (option::of(1..=i32::MAX as u64), optional_text(), patterns()),
        wants_trust_roots in any::<bool>(),
    ) -> Request {
        Request {
            command,
            id: CredentialId::new(username, name),
            passphrase: passphrase.into(),
            new_passphrase: new_passphrase.into(),
            terms: Terms { lifetime: seconds.map(Duration::from_secs), description, patterns },
            wants_trust_roots,
            voms: Default::default(),
        }
    }
}

fn der() -> impl Strategy<Value = Vec<u8>> {
    vec(any::<u8>(), 0..300).prop_map(|body| yasna::encode_der(&(body,)))
}

/// Measures as a reader does that is given one byte at a time.
fn first_end(shape: Shape, bytes: &[u8]) -> Option<usize> {
    (1..=bytes.len()).find_map(|len| shape.measure(&bytes[..len], len - 1).unwrap())
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn a_request_survives_the_wire(request in request(), next in vec(any::<u8>(), 0..8)) {
        let message = request.encode().unwrap();
        prop_assert_eq!(first_end(Shape::Request, &[message.expose(), &next].concat()), Some(message.len()));
        prop_assert_eq!(Request::parse(message.expose()), Ok(request));
    }

    #[test]
    fn a_listing_survives_the_wire(
        names in btree_set("[a-z_ ]{1,6}", 1..5),
        first_is_named in any::<bool>(),
        (description, patterns, start) in (optional_text(), patterns(), any::<i64>()),
    ) {
        let mut credentials: Vec<_> = names.into_iter().map(|name| CredentialInfo {
            name: Some(name.into()),
            description: description.clone(),
            start: Timestamp(start),
            owner: "/CN=owner".into(),
            patterns: patterns.clone(),
            lock: Some("locked".into()),
            ..CredentialInfo::default()
        }).collect();
        credentials[0].name.take_if(|_| !first_is_named);
        let reply = Reply::Credentials(credentials);
        prop_assert_eq!(Reply::parse(&reply.encode()), Ok(reply));
    }

    #[test]
    fn trust_roots_survive_the_wire(files in btree_map("[a-f0-9][a-z0-9._]{0,9}", vec(any::<u8>(), 0..99), 0..5)) {
        let mut roots = TrustRoots::default();
        files.into_iter().for_each(|(name, contents)| roots.insert(name.as_bytes(), contents).unwrap());
        let reply = Reply::TrustRoots(roots);
        prop_assert_eq!(Reply::parse(&reply.encode()), Ok(reply));
    }

    #[test]
    fn an_error_text_cannot_forge_a_line(text in "(\n|\0|RESPONSE=0|a){0,6}") {
        let message = Reply::Error(vec![text.into()]).encode();
        prop_assert_eq!(first_end(Shape::Reply, &message), Some(message.len()));
        prop_assert!(matches!(Reply::parse(&message), Ok(Reply::Error(lines)) if lines.len() == 1));
    }

    #[test]
    fn binary_messages_end_where_they_say(chain in vec(der(), 1..4), signature in vec(any::<u8>(), 0..300)) {
        let chain: Vec<_> = chain.iter().map(Vec::as_slice).collect();
        let message = encode_chain(chain.iter().copied());
        prop_assert_eq!(first_end(Shape::ChainOrReply, &[&message[..], b"VERSION"].concat()), Some(message.len()));
        prop_assert_eq!(&parse_chain(&message).unwrap(), &chain);

        let answer = Answer { method: Method::Sha256, signature: &signature, chain };
        let message = answer.encode();
        prop_assert_eq!(first_end(Shape::Answer, &message), Some(message.len()));
        prop_assert_eq!(Answer::parse(&message), Ok(answer));
    }

    #[test]
    fn a_damaged_message_is_measured_within_its_bytes(request in request(), at in any::<usize>(), byte in any::<u8>()) {
        let mut message = request.encode().unwrap().expose().to_vec();
        let at = at % message.len();
        message[at] = byte;
        for shape in SHAPES {
            prop_assert!(shape.measure(&message[at..], 0).ok().flatten().unwrap_or(0) <= message.len() - at);
        }
        if let Ok(parsed) = Request::parse(&message) {
            prop_assert!(!parsed.id.username.is_empty() || parsed.command == Command::GetTrustRoots);
        }
    }
}

const GET: &str = "VERSION=MYPROXYv2\nCOMMAND=0\nUSERNAME=u\nPASSPHRASE=secret phrase\nLIFETIME=60";

#[test]
fn bad_requests_name_their_fault_and_never_the_passphrase() {
    for (from, to, expected) in [
        ("v2", "v3", "Invalid version number"),
        ("COMMAND=0", "COMMAND=8", "unknown command 8"),
        ("COMMAND=0\n", "", "COMMAND field is missing"),
        ("=u", "=", "a username is required"),
        ("=60", "=6x", "LIFETIME field is invalid"),
        ("=60", "=60\nPASSPHRASE=secret", "PASSPHRASE appears more than once"),
        ("=60", "=60\nKEYRETRIEVER=a\nKEYRETRIEVERS=b", "KEYRETRIEVERS appears more than once"),
        ("=60", "=60\nRETRIEVER", "its line has no"),
        ("phrase", &"x".repeat(1024), "PASSPHRASE field is too long"),
    ] {
        let error = Request::parse(GET.replace(from, to).as_bytes()).unwrap_err().to_string();
        assert!(error.contains(expected) && !error.contains("secret"), "{error}");
    }
}

#[test]
fn indented_unknown_and_overflowed_fields_are_tolerated() {
    let request = Request::parse(
        GET.replace('\n', "\n  ").replace("=60", "=-5\nVONAME=a\nVONAME=b\nnoise").as_bytes(),
    );
    assert_eq!(
        request.map(|request| (request.passphrase, request.terms.lifetime)),
        Ok(("secret phrase".into(), None))
    );
}

#[test]
fn an_unterminated_request_needs_the_usual_fields() {
    let ends: Vec<_> = (0..=GET.len())
        .filter(|&len| Shape::Request.could_end_here(&GET.as_bytes()[..len]))
        .collect();
    assert_eq!(ends, [GET.len() - 1, GET.len()]);
}

#[test]
fn a_value_cannot_smuggle_a_field_into_a_request() {
    let request =
        Request { id: CredentialId::new("u\nCRED_NAME=other", None), ..Request::default() };
    assert!(matches!(request.encode(), Err(ProtocolError::Invalid { field: "USERNAME", .. })));
}

#[test]
fn text_that_would_forge_a_listing_is_refused() {
    let check = |name: &str, description: &str| {
        let terms = Terms { description: Some(description.into()), ..Terms::default() };
        check_listable(&CredentialId::new("u", Some(name.into())), &terms).is_ok()
    };
    assert!(check("grid job_1", "for VO=cms, NAME=x; café"));
    for name in ["a,b", "DESC=x", "aCRED", "CRED_b", "a\x1b[2J"] {
        assert!(!check(name, ""), "{name}");
    }
    for description in ["CRED_END_TIME=9", "CRED_b_OWNER=x", "x ADDL_CREDS=y", "ERROR=x", "a\rb"] {
        assert!(!check("a", description), "{description}");
    }
}

#[test]
fn a_trust_root_cannot_name_a_path_or_repeat() {
    let parse = |list: &str, name: &str| {
        Reply::parse(
            format!("VERSION=MYPROXYv2\nRESPONSE=0\nTRUSTED_CERTS={list}\nFILEDATA_{name}=YQ==\n")
                .as_bytes(),
        )
    };
    assert!(parse("a.0", "a.0").is_ok());
    assert!(parse("a.0,a.0", "a.0").is_err());
    for name in ["../a", "/etc/a", "..", "./a", "a\\b"] {
        assert!(parse(name, name).is_err(), "{name}");
    }
}
