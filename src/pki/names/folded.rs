//! Names reduced so that all the spellings of one are equal.
//!
//! This errs towards equality, so it is only for keeping somebody out, never for letting them in.

use super::name::short_name;
use super::subject::{attributes, known_label, usual_label};
use crate::pki::{Name, PkiError};

/// Each attribute as `/label=value`, in lower case and with single spaces.
pub struct FoldedName(Vec<String>);

impl FoldedName {
    /// Takes the one-line form, in today's spelling or an older server's.
    pub fn new(line: &[u8]) -> Option<Self> {
        let fold = |(label, value): (&str, Vec<u8>)| {
            let words = decode(value).split_whitespace().collect::<Vec<_>>().join(" ");
            format!("/{}={}", usual_label(label), words.replace('/', "\\/")).to_lowercase()
        };
        Some(Self(attributes(line.trim_ascii())?.into_iter().map(fold).collect()))
    }

    /// How many of its last attributes a proxy could have added: each is a CN that is a number.
    pub fn proxy_depth(&self) -> usize {
        let is_numbered = |attribute: &&String| {
            let value = attribute.strip_prefix("/cn=");
            value.is_some_and(|value| value.bytes().all(|byte| byte.is_ascii_digit()))
        };
        self.0.iter().skip(1).rev().take_while(is_numbered).count()
    }

    /// The name without what proxies could have added, then with one more of those each time.
    pub fn lineage(&self) -> impl Iterator<Item = String> {
        let lengths = self.0.len() - self.proxy_depth()..=self.0.len();
        lengths.filter_map(|length| Some(self.0.get(..length)?.concat()))
    }
}

/// Older certificates hold Latin-1, with a zero before each byte if the string is a BMPString.
fn decode(mut value: Vec<u8>) -> String {
    value.retain(|byte| *byte != 0);
    String::from_utf8(value)
        .unwrap_or_else(|latin| latin.as_bytes().iter().copied().map(char::from).collect())
}

impl Name {
    /// Reads the one-line form as a person types it. Unlike a subject, it need not be fit to issue.
    pub fn typed(line: &[u8]) -> Result<Self, PkiError> {
        let fault = |cause: &str| PkiError::malformed("name", cause);
        let typed = attributes(line).ok_or_else(|| {
            fault("write it with slashes and the CN last, as openssl x509 -subject -nameopt compat does")
        })?;
        let mut attributes = Vec::new();
        for (label, value) in &typed {
            let known = known_label(label).ok_or_else(|| {
                fault(&format!("{label} is no attribute; write a slash within a value as \\/"))
            })?;
            attributes.push(('/', short_name(known), value.as_slice()));
        }
        Ok(Self::from_attributes(&attributes)?)
    }
}
