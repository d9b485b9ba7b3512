//! The `ocsp_*` directives.

use url::Url;

use super::line::Line;
use crate::pki::Certificate;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Ocsp {
    pub responder: Option<Url>,
    /// Whether an address in the certificate comes before `responder`.
    pub prefers_aia: bool,
    /// Trusted for every CA.
    pub signers: Vec<Certificate>,
    pub is_required: bool,
}

impl Ocsp {
    pub fn is_on(&self) -> bool {
        self.responder.is_some() || self.prefers_aia
    }

    pub fn address(text: &str) -> Option<Url> {
        Url::parse(text)
            .ok()
            .filter(|url| ["http", "https"].contains(&url.scheme()) && url.password().is_none())
    }
}

pub(super) fn responder(line: &Line<'_>) -> Result<Url, String> {
    Ocsp::address(&line.word()?)
        .ok_or_else(|| "write http://HOST[:PORT][/PATH], or the same with https".into())
}
