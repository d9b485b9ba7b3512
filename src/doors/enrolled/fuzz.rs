//! What must hold for anything that a host, or a stranger, sends.

use std::net::Ipv4Addr;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::messages::json;
use super::{Contact, Envelope, Key, Message, Packing, Reply, ReportKind};
use crate::base::fuzz_harness::{Parser, accepted, parts, seeds};

const ID: &str = "3a609a2e-947f-4e6a-9af9-32c024ac3944";
const HELLO: &str =
    r#"{"action":"register","deviceid":"a","port":0,"name":"n","version":"1","tag":"t"}"#;
const PACKINGS: [Packing; 4] = [Packing::Plain, Packing::Zlib, Packing::Gzip, Packing::Brotli];

pub const PARSERS: &[Parser] = &[
    Parser {
        name: "register",
        seeds: || {
            let key =
                r#"{"action":"register-key","pk":"A6EHv/POEL4dcN0Y50vAmWfk1jCbpQ1fHdyGZBJVMbg="}"#;
            seeds([HELLO, r#"{"action":"register","challenge":"failure"}"#, key])
        },
        check: |input| accepted(Message::parse(input)).map(drop),
    },
    Parser {
        name: "register-reply",
        seeds: || {
            seeds([format!(r#"{{"status":"pending","expiration":"1m","challenge":"{ID}"}}"#)])
        },
        check: reply,
    },
    Parser {
        name: "register-headers",
        seeds: || seeds([format!("{ID}\0{ID}, {ID}\0{ID}\0application/json;q=0, */*")]),
        check: headers,
    },
    Parser {
        name: "register-packing",
        seeds: || {
            let packed = |index: u8, packing: Packing| {
                [vec![index], packing.pack(HELLO.as_bytes()).unwrap_or_default()].concat()
            };
            seeds([
                packed(1, Packing::Zlib),
                packed(2, Packing::Gzip),
                b"\x03\x10\0\x10{}\x03".into(),
            ])
        },
        check: packing,
    },
    Parser { name: "register-sealing", seeds: || seeds([HELLO]), check: sealing },
    Parser {
        name: "signature-headers",
        seeds: || seeds([format!("{ID}\0v1.1700000000.{}", STANDARD.encode([7; 64]))]),
        check: envelope,
    },
    Parser {
        name: "reports",
        seeds: || seeds([r#"{"id":"x","events":[{"provider":"p","record_id":1,"a":[{}]}]}"#]),
        check: reports,
    },
];

fn reply(input: &[u8]) -> Option<()> {
    let reply: Reply = accepted(json::parse(input))?;
    assert_eq!(reply.expiration.to_string().parse(), Ok(reply.expiration));
    Some(())
}

fn headers(input: &[u8]) -> Option<()> {
    let [agent, proxies, owner, accept] = parts(input).map(|part| str::from_utf8(part).ok());
    assert_ne!(Packing::accepted_by(accept?), Some(Packing::Brotli));
    let contact = accepted(Contact::parse([agent, proxies, owner], Ipv4Addr::LOCALHOST.into()))?;
    assert!(contact.bad_route().is_some() || !contact.proxies.contains(&contact.agent));
    Some(())
}

fn packing(input: &[u8]) -> Option<()> {
    let (choice, body) = input.split_first()?;
    let plain = accepted(PACKINGS.get(usize::from(*choice))?.unpack(body))?;
    assert!(plain.len() <= Packing::MAX_BYTES);
    Some(())
}

fn sealing(input: &[u8]) -> Option<()> {
    let (key, agent) = (Key::parse(ID)?, ID.parse().ok()?);
    let sealed = key.seal(agent, input).ok()?;
    assert!(key.open(agent, input).is_none() && key.open(uuid::Uuid::nil(), &sealed).is_none());
    assert_eq!(key.open(agent, &sealed), Some(input.into()));
    Some(())
}

/// A signature has one spelling.
fn envelope(input: &[u8]) -> Option<()> {
    let [device, value] = parts(input).map(|part| str::from_utf8(part).ok());
    let Envelope { time, signature, .. } = accepted(Envelope::parse(device, value))??;
    assert_eq!(value?, format!("v1.{}.{}", time.0, STANDARD.encode(signature)));
    Some(())
}

/// Whatever is accepted can be read back from inside a document.
fn reports(input: &[u8]) -> Option<()> {
    for kind in ReportKind::ALL {
        let stored = serde_json::to_vec(&[[accepted(kind.entries(input))?]]).ok()?;
        assert!(serde_json::from_slice::<serde_json::Value>(&stored).is_ok());
    }
    Some(())
}
