//! What must hold for any list of servers. Nothing here connects to one.

use super::address::Address;
use crate::base::fuzz_harness::{Parser, accepted, seeds};

pub const PARSERS: &[Parser] = &[Parser {
    name: "addresses",
    seeds: || seeds(["a.example, b:1,::1,[::1],[::ffff:127.0.0.1]:2"]),
    check: addresses,
}];

fn addresses(input: &[u8]) -> Option<()> {
    let list = accepted(Address::parse_list(str::from_utf8(input).ok()?, 1))?;
    let printed: Vec<_> = list.iter().map(ToString::to_string).collect();
    assert_eq!(Address::parse_list(&printed.join(","), 2).ok(), Some(list));
    Some(())
}
