//! A query and its reply, over REST and in vomsd's older XML.

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::{Query, VomsServer};
use crate::base::text::Text;

/// Of a VO's reason, in characters.
const MAX_REASON: usize = 300;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    Rest,
    Xml,
}

#[derive(Debug, PartialEq, Eq)]
pub enum VomsReply {
    /// An attribute certificate, as DER.
    Granted(Vec<u8>),
    Refused(Text),
}

impl Dialect {
    pub fn request(self, query: &Query, server: &VomsServer, lifetime: Duration) -> String {
        let (fqans, seconds) = (query.fqans(server), lifetime.as_secs().clamp(1, i32::MAX as u64));
        let command = |fqan: &String| match fqan.split_once("/Role=") {
            Some((group, role)) => format!("<command>B{group}:{role}</command>"),
            None if fqan == "all" => "<command>A</command>".into(),
            None => format!("<command>G{fqan}</command>"),
        };
        match self {
            // Version 1.0 keeps a web server from sending the reply in chunks.
            Self::Rest => format!(
                "GET /generate-ac?fqans={}&lifetime={seconds} HTTP/1.0\r\nHost: {server}\r\nUser-Agent: procura\r\nAccept: */*\r\n\r\n",
                fqans.join(",")
            ),
            Self::Xml => format!(
                r#"<?xml version="1.0" encoding="US-ASCII"?><voms>{}<base64>1</base64><version>4</version><lifetime>{seconds}</lifetime></voms>"#,
                fqans.iter().map(command).collect::<String>()
            ),
        }
    }
}

impl VomsReply {
    /// `None` until a whole grant or refusal has come, in either dialect. An HTTP status is not read, since
    /// vomsd sends 500 with a good certificate whose lifetime it has cut.
    pub fn parse(received: &[u8]) -> Option<Self> {
        let text = String::from_utf8_lossy(received);
        let document = elements(&text, "vomsans").chain(elements(&text, "voms")).next()?;
        let encoded: String =
            elements(document, "ac").next().unwrap_or_default().split_whitespace().collect();
        // A refusal in XML has a dummy of one byte.
        if let Some(der) = STANDARD.decode(encoded).ok().filter(|der| der.len() > 1) {
            return Some(Self::Granted(der));
        }
        let reason = elements(document, "message").collect::<Vec<_>>().join(" ");
        let entities =
            [("&lt;", "<"), ("&gt;", ">"), ("&quot;", "\""), ("&apos;", "'"), ("&amp;", "&")];
        let reason =
            entities.iter().fold(reason, |text, (entity, plain)| text.replace(entity, plain));
        let reason: String = reason
            .split_whitespace()
            .collect::<Vec<_>>()
            .join(" ")
            .chars()
            .take(MAX_REASON)
            .collect();
        // Over REST, vomsd lets a warning hide the reason. It tells both in XML.
        (!reason.is_empty()).then(|| Self::Refused(reason.into()))
    }
}

/// What lies within each `<name>`. These documents have no nested twins, and no CDATA.
fn elements<'a>(mut text: &'a str, name: &str) -> impl Iterator<Item = &'a str> + use<'a> {
    let (start, end) = (format!("<{name}"), format!("</{name}>"));
    std::iter::from_fn(move || {
        loop {
            text = text.split_once(&start)?.1;
            if text.starts_with(['>', ' ']) {
                let inner;
                (inner, text) = text.split_once('>')?.1.split_once(&end)?;
                return Some(inner);
            }
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_counts_once_it_is_whole_and_whatever_its_status() {
        let reply = b"HTTP/1.1 500 x\r\n\r\n<?xml?><voms><ac>YWJj\nZA==\n</ac><warning>short</warning></voms>";
        assert_eq!(VomsReply::parse(reply), Some(VomsReply::Granted(b"abcd".into())));
        assert!((0..reply.len()).all(|len| VomsReply::parse(&reply[..len]).is_none()));
        assert_eq!(VomsReply::parse(b"HTTP/1.1 404 x\r\n\r\n<html>no</html>"), None);
    }

    #[test]
    fn a_refusal_has_the_reason_on_one_line() {
        let reply = b"<vomsans><error><item><number>1001</number><message>a &lt;b&gt;\n c</message></item></error><ac>QQ==</ac></vomsans>";
        assert_eq!(VomsReply::parse(reply), Some(VomsReply::Refused("a <b> c".into())));
    }
}
