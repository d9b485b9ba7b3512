//! An entry as a line of the trail, chained to the one before it.

use std::io;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::Entry;
use crate::base::text;

const HASH_FIELD: &str = r#","hash":""#;
const HASH_DIGITS: usize = 64;
const END: &str = "\"}";

/// The place in the chain just after a line.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Link {
    pub seq: u64,
    pub hash: String,
}

impl Link {
    pub(super) fn start() -> Self {
        Self { seq: 0, hash: "0".repeat(HASH_DIGITS) }
    }

    /// Appends the line to `out`, and moves on. A file's first line names the
    /// hash before it, so that the file can be verified alone.
    pub(super) fn extend(
        &mut self,
        entry: &Entry,
        opens_file: bool,
        out: &mut Vec<u8>,
    ) -> io::Result<()> {
        #[derive(Serialize)]
        struct Body<'a> {
            seq: u64,
            #[serde(flatten)]
            entry: &'a Entry,
            #[serde(skip_serializing_if = "Option::is_none")]
            prev: Option<&'a str>,
        }
        let seq = self.seq.saturating_add(1);
        let body = Body { seq, entry, prev: opens_file.then_some(&self.hash) };
        let mut line = text::terminal_safe_json(&serde_json::to_string(&body)?);
        line.pop();
        *self = Self { seq, hash: chained(&self.hash, line.as_bytes()) };
        out.extend([&line, HASH_FIELD, &self.hash, END, "\n"].concat().as_bytes());
        Ok(())
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Line {
    pub seq: u64,
    #[serde(flatten)]
    pub entry: Entry,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) prev: Option<String>,
    pub hash: String,
}

impl Line {
    pub fn parse(text: &[u8]) -> Option<Self> {
        let line = serde_json::from_slice::<Self>(text).ok();
        line.filter(|line| is_hash(&line.hash) && line.prev.as_deref().is_none_or(is_hash))
    }

    pub(super) fn link(&self) -> Link {
        Link { seq: self.seq, hash: self.hash.clone() }
    }

    /// Whether `text`, from which this was parsed, is unchanged since it was chained to `previous`.
    pub(super) fn follows(&self, text: &[u8], previous: &str) -> bool {
        let body = text.strip_suffix([HASH_FIELD, &self.hash, END].concat().as_bytes());
        body.is_some_and(|body| chained(previous, body) == self.hash)
    }
}

fn chained(previous: &str, body: &[u8]) -> String {
    hex::encode(Sha256::new().chain_update(previous).chain_update(body).finalize())
}

fn is_hash(text: &str) -> bool {
    text.len() == HASH_DIGITS && text.bytes().all(|digit| digit.is_ascii_hexdigit())
}
