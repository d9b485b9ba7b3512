//! What must hold for any message from a peer.
#![allow(clippy::unwrap_used, reason = "a panic is how a fuzzer learns of a fault")]

use std::path::Path;
use std::time::Duration;

use super::binary::{Answer, encode_chain, parse_chain};
use super::frame::Shape;
use super::*;
use crate::base::fuzz_harness::{Parser, accepted, seeds};

pub const PARSERS: &[Parser] = &[
    Parser { name: "request", seeds: || seeds([GET, PUT]), check: request },
    Parser { name: "reply", seeds: replies, check: reply },
    Parser { name: "listing", seeds: || seeds([[GET, PUT].concat()]), check: listing },
    Parser { name: "binary", seeds: binaries, check: binary },
    Parser { name: "framing", seeds: streams, check: framing },
];

const GET: &str =
    "VERSION=MYPROXYv2\n COMMAND=0\nUSERNAME=u\nPASSPHRASE=secret\nLIFETIME=-1\nTRUSTED_CERTS=1\0";
const PUT: &str = "VERSION=MYPROXYv2\nCOMMAND=1\nUSERNAME=u\nPASSPHRASE=\nNEW_PHRASE=new\n\
    LIFETIME=60\nCRED_NAME=job\nCRED_DESC=CRED_ café\nRETRIEVER=*\nRENEWER=a_NAME=\n\
    KEYRETRIEVER=b\nRETRIEVER_TRUSTED=c\nVONAME=x\n\0";

/// As the channel hands it to a parser: up to the first NUL.
fn messages(input: &[u8]) -> impl Iterator<Item = &[u8]> {
    input.split_inclusive(|&byte| byte == 0)
}

fn request(input: &[u8]) -> Option<()> {
    let message = messages(input).next()?;
    let parsed = Request::parse(message);
    // Neither an error nor `Debug` may tell one passphrase from another.
    let masked: Vec<_> = text::lines(message).map(with_secret_masked).collect();
    assert_eq!(format!("{parsed:?}"), format!("{:?}", Request::parse(&masked.join(&b'\n'))));

    let mut request = accepted(parsed)?;
    let written = request.encode().unwrap();
    let longest = Duration::from_secs(i32::MAX as u64);
    request.terms.lifetime = request.terms.lifetime.map(|span| span.min(longest));
    assert_eq!(Request::parse(written.expose()), Ok(request));
    assert!(Shape::Request.could_end_here(written.expose().strip_suffix(b"\0").unwrap()));
    Some(())
}

fn with_secret_masked(line: &[u8]) -> Vec<u8> {
    match text::split_once(line, b'=') {
        Some((name, value)) if matches!(name.trim_ascii(), b"PASSPHRASE" | b"NEW_PHRASE") => {
            let masked: Vec<_> = value.iter().map(|&byte| byte.min(1)).collect();
            [name, b"=", &masked].concat()
        }
        _ => line.into(),
    }
}

fn replies() -> Vec<Vec<u8>> {
    let mut roots = TrustRoots::default();
    roots.insert(b"0a1b2c3d.0", b"a CA".into()).unwrap();
    roots.insert(b"0a1b2c3d.r0", Vec::new()).unwrap();
    let mut credentials = uploads([PUT, &PUT.replace("job", "other")].concat().as_bytes());
    credentials.first_mut().unwrap().lock = Some("on leave".into());
    let replies = [
        Reply::Ok,
        Reply::error("no\nand why"),
        Reply::Challenge(Method::X509.map(|method| (method, "00ff".into())).into()),
        Reply::TrustRoots(roots),
        Reply::Credentials(credentials),
    ];
    seeds(replies.map(|reply| reply.encode()))
}

fn reply(input: &[u8]) -> Option<()> {
    let reply = accepted(Reply::parse(messages(input).next()?))?;
    if let Reply::TrustRoots(roots) = &reply {
        for (name, _) in roots.files() {
            assert_eq!(Path::new(name).file_name(), Some(name.as_ref()));
        }
    }
    let written = reply.encode();
    assert_eq!(Shape::ChainOrReply.measure(&written, 0), Ok(Some(written.len())));
    assert_eq!(Reply::parse(&written).unwrap().encode(), written);
    Some(())
}

/// What a server would hold after these requests, in the order of a listing.
fn uploads(input: &[u8]) -> Vec<CredentialInfo> {
    let requests = messages(input).take(4).filter_map(|message| Request::parse(message).ok());
    let mut held = std::collections::BTreeMap::new();
    for Request { id, terms, .. } in requests {
        if accepted(check_listable(&id, &terms)).is_some() {
            let Terms { description, patterns, .. } = terms;
            let name = id.name.clone();
            held.insert(id.name, CredentialInfo { name, description, patterns, ..<_>::default() });
        }
    }
    held.into_values().collect()
}

/// Nothing that an upload may hold changes how a client reads the listing.
fn listing(input: &[u8]) -> Option<()> {
    const SUFFIXES: [&str; 10] = [
        "NAME",
        "DESC",
        "START_TIME",
        "END_TIME",
        "OWNER",
        "RETRIEVER",
        "KEYRETRIEVERS",
        "RETRIEVER_TRUSTED",
        "RENEWER",
        "LOCKMSG",
    ];
    let credentials = Some(uploads(input)).filter(|held| !held.is_empty())?;
    let reply = Reply::Credentials(credentials.clone());
    let written = reply.encode();
    assert_eq!(Reply::parse(&written), Ok(reply));

    // The C client searches the whole reply for each field.
    let named = credentials.iter().filter_map(|each| Some([each.name.as_ref()?.as_bytes(), b"_"]));
    for qualifier in named.map(|parts| parts.concat()).chain([Vec::new()]) {
        for suffix in SUFFIXES {
            let field = [b"CRED_", &*qualifier, suffix.as_bytes(), b"="].concat();
            let mut insides = text::lines(&written).filter_map(|line| line.get(1..));
            assert!(!insides.any(|inside| text::contains(inside, &field)), "{suffix}");
        }
    }
    Some(())
}

fn binaries() -> Vec<Vec<u8>> {
    let values = [0, 200, 300].map(|len| yasna::encode_der(&(vec![7_u8; len],)));
    let chain: Vec<_> = values.iter().map(Vec::as_slice).collect();
    let answer = Answer { method: Method::Sha256, signature: b"signature", chain: chain.clone() };
    vec![encode_chain(chain.into_iter()), answer.encode()]
}

fn binary(input: &[u8]) -> Option<()> {
    let is_whole = |shape: Shape| shape.measure(input, 0) == Ok(Some(input.len()));
    let (chain, answer) = (accepted(parse_chain(input)), accepted(Answer::parse(input)));
    assert_eq!(chain.is_some(), is_whole(Shape::Chain));
    assert_eq!(answer.is_some(), is_whole(Shape::Answer));
    if let Some(answer) = answer {
        assert_eq!(Answer::parse(&answer.encode()), Ok(answer));
    } else {
        assert_eq!(encode_chain(chain?.into_iter()), input);
    }
    Some(())
}

fn streams() -> Vec<Vec<u8>> {
    let pem = ["CERTIFICATE", "PRIVATE KEY"]
        .map(|label| format!("-----BEGIN {label}-----\nAAAA\n-----END {label}-----\n"));
    let messages = [binaries(), replies(), seeds([GET, &pem.concat(), "0\x02ab"])].concat();
    messages.into_iter().map(|message| [&[0], &*message, b"next"].concat()).collect()
}

/// A message ends at the same place however TLS cuts it up. The first byte is a piece's size.
fn framing(input: &[u8]) -> Option<()> {
    let (&piece, stream) = input.split_first()?;
    for shape in [
        Shape::Byte,
        Shape::Request,
        Shape::Reply,
        Shape::Pem,
        Shape::CertificateRequest,
        Shape::Chain,
        Shape::ChainOrReply,
        Shape::Answer,
    ] {
        let (mut searched, mut end) = (0, Ok(None));
        while end == Ok(None) && searched < stream.len() {
            let arrived = stream.len().min(searched + 1 + usize::from(piece));
            end = shape.measure(stream.split_at(arrived).0, searched);
            assert!(!matches!(end, Ok(Some(len)) if len <= searched || len > arrived));
            searched = arrived;
        }
        assert_eq!(end, shape.measure(stream, 0), "{shape:?}");
        assert!(!shape.could_end_here(stream) || matches!(shape, Shape::Request | Shape::Pem));
    }
    Some(())
}
