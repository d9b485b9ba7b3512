//! What must hold for any VO's reply, any `vomses` file, and any attribute that a caller names.
#![allow(clippy::unwrap_used, reason = "a panic is how a fuzzer learns of a fault")]

use std::time::Duration;

use super::{Dialect, VomsReply, VomsRequest, VomsServer, Vomses};
use crate::base::fuzz_harness::{Parser, accepted, assert_fit_to_show, seeds};

const LINE: &str = r#""lab" "voms.example" "443" "/CN=host/voms.example" "lab" "24""#;
const GRANTED: &str = "HTTP/1.1 200 OK\r\n\r\n<voms><ac>YWJj\nZA==</ac></voms>";
const REFUSED: &str =
    "<vomsans><error><message>no &amp; never</message></error><ac>QQ==</ac></vomsans>";

pub const PARSERS: &[Parser] = &[
    Parser { name: "voms-reply", seeds: || seeds([GRANTED, REFUSED]), check: reply },
    Parser { name: "vomses", seeds: || seeds([LINE]), check: vomses },
    Parser { name: "voname", seeds: || seeds(["lab:/lab/ops/Role=pilot", "lab"]), check: voname },
];

fn reply(input: &[u8]) -> Option<()> {
    match VomsReply::parse(input)? {
        VomsReply::Granted(der) => assert!(der.len() < input.len()),
        VomsReply::Refused(reason) => assert_fit_to_show(reason),
    }
    Some(())
}

fn vomses(input: &[u8]) -> Option<()> {
    let mut all = Vomses::default();
    all.add("vomses".as_ref(), input);
    all.ignored.iter().for_each(assert_fit_to_show);
    for server in &all.servers {
        assert!(
            VomsServer::parse(&server.line()).is_ok_and(|again| again == *server)
                || input.len() > 2000
        );
    }
    all.servers.first().map(drop)
}

/// Whatever is asked for, a request has the structure of any other.
fn voname(input: &[u8]) -> Option<()> {
    let server = VomsServer::parse(LINE.as_bytes()).unwrap();
    let structure = |name: &[u8]| {
        let query =
            accepted(VomsRequest { names: vec![name.into()], servers: Vec::new() }.queries())?
                .pop()?;
        let both =
            [Dialect::Rest, Dialect::Xml].map(|each| each.request(&query, &server, Duration::MAX));
        Some(both.concat().replace(|c: char| c.is_ascii_alphanumeric() || "._-/=:".contains(c), ""))
    };
    assert_eq!(structure(input)?, structure(b"lab").unwrap());
    Some(())
}
