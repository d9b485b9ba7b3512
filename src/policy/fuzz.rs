//! What must hold for any pattern that an owner uploads.
#![allow(clippy::unwrap_used, reason = "a panic is how a fuzzer learns of a fault")]

use super::{Pattern, Principal};
use crate::harness::{Parser, accepted, parts, seeds};
use crate::pki::SubjectName;

pub const PARSERS: &[Parser] = &[Parser { name: "pattern", seeds: patterns, check: pattern }];

/// The most that a request may carry.
const MAX_PATTERN: usize = 16 * 1024;

fn patterns() -> Vec<Vec<u8>> {
    let patterns = [
        r"*/CN=robot ?|<anonymous>",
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
    pattern.doubt();

    // In a group it means the same, so it cannot reach beyond the anchors around it.
    let has_prefix = source.get(..8).is_some_and(|start| start.eq_ignore_ascii_case(b"SUBJECT:"));
    let body = source.split_at(if has_prefix { 8 } else { 0 }).1;
    let grouped = Pattern::new(&[b"(", body, b")"].concat().into()).ok()?;
    let name = SubjectName::parse(&name.get(..256).unwrap_or(name).into()).ok();
    let named = name.map(|name| Principal::Certificate(name.name().clone()));
    for principal in named.into_iter().chain([Principal::Anonymous]) {
        assert_eq!(pattern.matches(&principal), grouped.matches(&principal));
    }
    assert_eq!(pattern.matches_anybody(), grouped.matches_anybody());
    Some(())
}
