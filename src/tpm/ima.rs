//! Linux's IMA log, as `ascii_runtime_measurements` prints it.

use super::{Digest, TpmError};
use crate::base::text::Text;

pub const PCR: u8 = 10;

/// A long log is sent in portions. One is full at this many entries,
pub const PORTION_ENTRIES: usize = 1000;
/// or at this many bytes, which leaves room in a request for the UEFI log.
pub const PORTION_BYTES: usize = 512 << 10;

/// Far above a path and a signature, and above the buffers that the kernel measures.
const MAX_LINE: usize = 64 << 10;

pub struct Entry<'a> {
    /// What was extended into the PCR. It is worked out from the other fields.
    pub measurement: Digest,
    /// A path, or a name such as `boot_aggregate`.
    pub name: &'a str,
    /// As in `sha256:HEX`. `None` for a violation: the kernel could not tell what the
    /// file held, and the PCR does not vouch even for its name.
    pub digest: Option<&'a str>,
}

/// A line may hold any character but a line feed, since a path may.
pub fn lines(log: &str) -> impl Iterator<Item = &str> {
    log.split_terminator('\n')
}

/// The log travels as JSON text, but a path is bytes. One that is not UTF-8 becomes a NUL,
/// which no path holds, and two hex digits.
pub fn as_text(line: &[u8]) -> String {
    let mut text = String::with_capacity(line.len());
    for chunk in line.utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(chunk.invalid().iter().map(|byte| format!("\0{byte:02x}")));
    }
    text
}

fn as_bytes(name: &str) -> Option<Vec<u8>> {
    let mut pieces = name.split('\0');
    let mut bytes = Vec::from(pieces.next()?);
    for piece in pieces {
        let (digits, rest) = piece.split_at_checked(2)?;
        bytes.extend(hex::decode(digits).ok()?.iter().chain(rest.as_bytes()));
    }
    Some(bytes)
}

impl<'a> Entry<'a> {
    pub fn parse(line: &'a str) -> Result<Self, TpmError> {
        let fault = |cause: &str| TpmError::malformed("IMA entry", cause);
        if line.len() > MAX_LINE {
            return Err(fault("it is longer than 64 KiB"));
        }
        let mut words = line.trim_start_matches(' ').splitn(5, ' ');
        let [Some(pcr), Some(template_hash), Some(template), Some(digest), Some(rest)] =
            std::array::from_fn(|_| words.next())
        else {
            return Err(fault("it has too few fields"));
        };
        if pcr.parse() != Ok(PCR) {
            return Err(fault("it is not for PCR 10"));
        }
        let (name, extra) = match template {
            "ima-ng" => (rest, None),
            "ima-sig" | "ima-buf" => {
                let (name, extra) = rest.rsplit_once(' ').unwrap_or((rest, ""));
                (name, Some(hex::decode(extra).map_err(|_| fault("its last field is not hex"))?))
            }
            _ => {
                let shown: String = template.chars().take(32).collect();
                let shown = Text::from(shown);
                return Err(fault(&format!(
                    "its template is {shown}, not ima-ng, ima-sig or ima-buf"
                )));
            }
        };
        let (algorithm, value) =
            split_digest(digest).ok_or_else(|| fault("its digest is not ALGORITHM:HEX"))?;
        if !template_hash.is_empty() && template_hash.bytes().all(|digit| digit == b'0') {
            return Ok(Self { measurement: Digest([0xFF; 32]), name, digest: None });
        }

        let mut hashed = Vec::with_capacity(line.len());
        let mut field = |parts: &[&[u8]]| {
            hashed
                .extend((parts.iter().map(|part| part.len()).sum::<usize>() as u32).to_le_bytes());
            parts.iter().for_each(|part| hashed.extend_from_slice(part));
        };
        field(&[algorithm.as_bytes(), b":\0", &value]);
        field(&[&as_bytes(name).ok_or_else(|| fault("its name has a stray NUL"))?, b"\0"]);
        if let Some(extra) = extra {
            field(&[&extra]);
        }
        Ok(Self { measurement: Digest::of(&hashed), name, digest: Some(digest) })
    }
}

/// Only as the kernel spells one, so that equal digests are equal text.
pub fn split_digest(digest: &str) -> Option<(&str, Vec<u8>)> {
    let (algorithm, digits) = digest.split_once(':')?;
    let is_plain = |byte: u8| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-');
    let is_usual = (1..=16).contains(&algorithm.len())
        && (32..=128).contains(&digits.len())
        && algorithm.bytes().chain(digits.bytes()).all(is_plain);
    Some((algorithm, hex::decode(digits).ok().filter(|_| is_usual)?))
}
