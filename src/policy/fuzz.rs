//! What must hold for any pattern that an owner uploads.
#![allow(clippy::unwrap_used, reason = "a panic is how a fuzzer learns of a fault")]

use super::principal::Service;
use super::{Pattern, Principal};
use crate::base::fuzz_harness::{Parser, accepted, parts, seeds};
use crate::base::text;
use crate::pki::SubjectName;

pub const PARSERS: &[Parser] = &[Parser { name: "pattern", seeds: patterns, check: pattern }];

/// The most that a request may carry.
const MAX_PATTERN: usize = 16 * 1024;

fn patterns() -> Vec<Vec<u8>> {
    let patterns = [
        r"*/CN=robot ?|<anonymous>",
        r"/CN=[a:|]|AGENT:a/*|tpm:(b|c)",
        r"^/O=Grid/CN=(host\\/)\?[[:alpha:]]+[^]a-c]\*.example$",
        r"subject:/O=Caf\\xC3\\xA9/\w{1,2}+=\<(a|b(c|)){,3}\.\(\)\'",
    ];
    seeds(patterns.map(|pattern| format!("/O=Grid/CN=host/a1.example\0{pattern}")))
}

/// A name, then a pattern.
fn pattern(input: &[u8]) -> Option<()> {
    let [name, source] = parts(input);
    let source = source.get(..MAX_PATTERN).unwrap_or(source);
    let pattern = accepted(Pattern::new(&source.into()))?;
    pattern.warning();

    let name = SubjectName::parse(&name.get(..256).unwrap_or(name).into()).ok();
    let named = name.map(|name| Principal::Certificate(name.name().clone()));
    let people: Vec<_> = named.into_iter().chain([Principal::Anonymous]).collect();
    let verdicts = |pattern: &Pattern| {
        let each: Vec<_> = people.iter().map(|person| pattern.matches(person)).collect();
        (each, pattern.matches_anybody())
    };
    let around =
        |before: &[u8], after: &[u8]| Pattern::new(&[before, source, after].concat().into()).ok();
    let (upper, portal) =
        (source.to_ascii_uppercase(), Principal::Service(Service::Portal, "p".into()));
    let holds = |prefix: &str| text::contains(&upper, prefix.as_bytes());

    // An alternative for one kind of caller never reaches another kind.
    assert!(holds("PORTAL:") || !pattern.matches(&portal));
    let widened = around(b"", b"|PORTAL:*")?;
    assert!(widened.matches(&portal));
    assert_eq!(verdicts(&widened), verdicts(&pattern));

    // In a group it means the same, so it cannot reach beyond the anchors around it.
    if !holds("SUBJECT:") && !Service::ALL.iter().any(|kind| holds(kind.prefix())) {
        assert_eq!(verdicts(&around(b"(", b")")?), verdicts(&pattern));
    }
    Some(())
}
