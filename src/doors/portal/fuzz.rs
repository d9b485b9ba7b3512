//! What must hold for any ticket, and for whatever is sent in place of one.
#![allow(clippy::unwrap_used, reason = "a panic is how a fuzzer learns of a fault")]

use serde_json::Value;

use super::Ticket;
use super::envelope::{ciphertext, open, seal};
use crate::base::fuzz_harness::{Parser, accepted, seeds};
use crate::config::TicketKey;

pub const PARSERS: &[Parser] = &[
    Parser { name: "ticket", seeds: || seeds([TICKET]), check: ticket },
    Parser { name: "envelope", seeds: || seeds([sealed(TICKET.as_bytes())]), check: envelope },
];

const TICKET: &str = r#"{"username":"u","expires":"1700000000000","singleUse":true,"connections":{
"a":{"protocol":"myproxy","singleUse":false,"parameters":{"name":7,"lifetime":60}},
"b":{"protocol":"ssh","id":"b","parameters":{"password":"x"}},"c":{"join":"b"}}}"#;

fn key() -> TicketKey {
    TicketKey::from_hex(&[b'1'; 32]).unwrap()
}

fn sealed(json: &[u8]) -> String {
    seal(&key(), json).unwrap_or_default()
}

/// No limit that a ticket states is lost on the way in.
fn ticket(json: &[u8]) -> Option<()> {
    let opened = open(&key(), &ciphertext(accepted(seal(&key(), json))?.as_bytes())).unwrap();
    assert_eq!(opened.json.expose(), json);
    let ticket = accepted(Ticket::parse(json))?;
    let plain: serde_json::Map<String, Value> = serde_json::from_slice(json).ok()?;
    let stated = |name| plain.get(name).filter(|value| !value.is_null());
    assert_eq!(stated("username").and_then(Value::as_str), Some(&*ticket.username));
    assert_eq!(stated("expires").is_some(), ticket.expires.is_some());
    assert_eq!(stated("singleUse") == Some(&Value::Bool(true)), ticket.is_single_use);
    assert!(ticket.expires.is_some() || !ticket.is_single_use);
    assert!(ticket.connections.iter().all(|each| each.lifetime != Some(0)));
    Some(())
}

/// Only what the key has sealed opens.
fn envelope(input: &[u8]) -> Option<()> {
    let received = ciphertext(input);
    let opened = open(&key(), &received)?;
    assert_eq!(ciphertext(sealed(opened.json.expose()).as_bytes()), received);
    Some(())
}
