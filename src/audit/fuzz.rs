//! What must hold for any line of the trail, and for any text that a caller gets into one.
#![allow(clippy::unwrap_used, reason = "a panic is how a fuzzer learns of a fault")]

use super::line::Link;
use super::{Entry, Line, Moment};
use crate::base::fuzz_harness::{Parser, accepted, assert_fit_to_show, parts, seeds};
use crate::protocol::CredentialId;

pub const PARSERS: &[Parser] = &[
    Parser { name: "audit-line", seeds: lines, check: line },
    Parser { name: "audit-entry", seeds: || seeds([TEXTS]), check: entry },
    Parser { name: "time", seeds: || seeds(TIMES), check: time },
];

const TEXTS: &[u8] = b"/CN=a\0caf\xe9\0job\0no\n\",\"hash\":\"\xe2\x80\xae";
const TIMES: [&str; 2] = ["2026-01-31", "2026-01-31T23:59:59.1234+01:00"];

fn written(entry: &Entry, opens_file: bool) -> Vec<u8> {
    let mut line = Vec::new();
    Link::start().extend(entry, opens_file, &mut line).unwrap();
    assert_eq!(line.pop(), Some(b'\n'));
    line
}

/// A principal, a username, a credential name and a detail.
fn entry_of(texts: &[u8]) -> Entry {
    let [principal, username, name, detail] = parts(texts);
    let time = "2026-01-31".parse().unwrap();
    Entry { time, ..Entry::granted(String::from_utf8_lossy(principal), "GET") }
        .about(&CredentialId::new(username, Some(name.into())))
        .with_detail(String::from_utf8_lossy(detail))
}

fn lines() -> Vec<Vec<u8>> {
    let refused = Entry { source: "::1".parse().ok(), ..entry_of(TEXTS).unauthenticated("no") };
    vec![written(&entry_of(TEXTS), true), written(&refused, false)]
}

/// Whatever is read is safe to print, and no changed line passes for part of the chain.
fn line(input: &[u8]) -> Option<()> {
    let line = Line::parse(input)?;
    assert_fit_to_show(&line.entry);
    if line.follows(input, &Link::start().hash) {
        assert_eq!(input, written(&line.entry, line.prev.is_some()));
    }
    Some(())
}

/// A caller's text stays within its field of one line.
fn entry(input: &[u8]) -> Option<()> {
    let granted = entry_of(input);
    for entry in [granted.clone().refused(granted.detail.as_ref().unwrap()), granted] {
        let text = written(&entry, false);
        assert_fit_to_show(str::from_utf8(&text).unwrap());
        let line = Line::parse(&text).unwrap();
        assert!(line.follows(&text, &Link::start().hash));
        assert_eq!((line.seq, line.entry), (1, entry));
    }
    Some(())
}

fn time(input: &[u8]) -> Option<()> {
    let printed = accepted(str::from_utf8(input).ok()?.parse::<Moment>())?.to_string();
    assert_eq!(printed.parse::<Moment>().map(|time| time.to_string()), Ok(printed));
    Some(())
}
