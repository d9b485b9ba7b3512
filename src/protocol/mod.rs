//! The MyProxy wire protocol over byte slices, for both ends of a connection.
//!
//! `proto-spec/myproxy.md` describes it.

pub mod binary;
pub mod frame;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod info;
mod lines;
mod reply;
mod request;
mod trust_roots;
pub mod voms;

pub use info::{CredentialInfo, check_listable};
pub use reply::{Method, Reply};
pub use request::{Command, CredentialId, Patterns, Request, Terms};
pub use trust_roots::TrustRoots;

use crate::base::text::{self, Text};

pub const DEFAULT_PORT: u16 = 7512;
const VERSION: &str = "MYPROXYv2";

/// A message that breaks the protocol. Never quotes a passphrase.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("the {0} field is missing")]
    Missing(&'static str),
    #[error("duplicate field: {0} appears more than once")]
    Duplicate(Text),
    #[error("the {field} field is too long: the limit is {limit} bytes")]
    TooLong { field: &'static str, limit: usize },
    #[error("the {field} field is invalid: {cause}")]
    Invalid { field: &'static str, cause: String },
    #[error("Invalid version number received. Only VERSION={VERSION} is spoken here.")]
    Version,
    #[error("malformed {0}")]
    Malformed(&'static str),
}

impl ProtocolError {
    fn invalid(field: &'static str, cause: impl ToString) -> Self {
        Self::Invalid { field, cause: cause.to_string() }
    }
}

/// The `NAME=value` lines of a message. One client indents its lines.
fn fields(message: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    let message = message.strip_suffix(b"\0").unwrap_or(message);
    text::lines(message).filter_map(|line| text::split_once(line.trim_ascii_start(), b'='))
}

fn number(field: &'static str, value: &[u8]) -> Result<i64, ProtocolError> {
    let parsed = str::from_utf8(value.trim_ascii()).ok().and_then(|text| text.parse().ok());
    parsed.ok_or_else(|| ProtocolError::invalid(field, "it is not a whole number"))
}

/// Whether a value could end its line or its message early.
fn breaks_framing(byte: &u8) -> bool {
    matches!(byte, b'\n' | b'\0')
}

#[cfg(test)]
mod tests;
