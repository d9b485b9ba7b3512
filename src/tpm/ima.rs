//! Linux's IMA log, as `ascii_runtime_measurements` prints it.

use base16ct::{lower, mixed};
use memchr::memchr_iter;

use super::{Hash, Measurement, TpmError};
use crate::base::text::Text;

pub const PCR: u8 = 10;

/// A long log is sent in portions. One is full with the lines that were asked for, or at this many
/// bytes, which leaves room in a request for the UEFI log.
pub const PORTION_BYTES: usize = 512 << 10;

/// Far above a path and a signature, and above the buffers that the kernel measures.
const MAX_LINE: usize = 64 << 10;
/// How far an entry can run on past its first line: a path, and a signature in hex.
const MAX_CONTINUATION: usize = 8 << 10;
/// The bytes of one portion that may be hashed in search of entries' ends. No true log needs more.
const SEARCH_BUDGET: usize = 8 << 20;

pub struct Entry<'a> {
    /// What was extended into the PCR. It is worked out from the other fields.
    pub measurement: Measurement,
    /// A path, or a name such as `boot_aggregate`.
    pub name: &'a str,
    /// As in `sha256:HEX`. `None` for a violation: the kernel could not tell what the
    /// file held, and the PCR does not vouch even for its name.
    pub digest: Option<&'a str>,
    /// The file's `security.ima`, or empty.
    pub signature: Vec<u8>,
    /// More than one if its name has line feeds. Hosts count their logs by lines.
    pub lines: usize,
    /// Whether the hash in its second column is of these fields, so that none is cut short.
    is_whole: bool,
}

/// The entries of one portion.
pub struct Entries<'a> {
    rest: &'a str,
    bank: Hash,
    /// If so, an entry that may go on in the next portion is left for that.
    is_full: bool,
    is_first: bool,
    budget: usize,
}

impl<'a> Entries<'a> {
    pub fn new(portion: &'a str, bank: Hash, is_full: bool) -> Self {
        Self { rest: portion, bank, is_full, is_first: true, budget: SEARCH_BUDGET }
    }
}

/// The kernel prints a name as it is, so only an entry's own hash tells where it ends.
impl<'a> Iterator for Entries<'a> {
    type Item = Result<Entry<'a>, TpmError>;

    fn next(&mut self) -> Option<Self::Item> {
        let (log, bank) = (Some(self.rest).filter(|rest| !rest.is_empty())?, self.bank);
        let parse = |start, end| Entry::parse(log.get(start..end).unwrap_or_default(), bank);
        let mut ends = memchr_iter(b'\n', log.as_bytes()).chain([log.len()]);
        let mut end = ends.next()?;
        let (mut entry, limit) = (parse(0, end), end + MAX_CONTINUATION);
        let mut is_settled = entry.as_ref().is_ok_and(|entry| entry.is_whole);
        while !is_settled && let Some(next) = ends.next() {
            self.budget = self.budget.saturating_sub(next);
            match &mut entry {
                _ if next > limit || self.budget == 0 => is_settled = true,
                // A violation has no hash. It takes the lines up to the next entry.
                Ok(Entry { digest: None, lines, .. }) => {
                    is_settled = parse(end + 1, next).is_ok();
                    if !is_settled && end + 1 < log.len() {
                        (end, *lines) = (next, *lines + 1);
                    }
                }
                _ => {
                    if let Ok(longer @ Entry { is_whole: true, .. }) = parse(0, next) {
                        (entry, end, is_settled) = (Ok(longer), next, true);
                    }
                }
            }
        }
        if !is_settled && self.is_full && !self.is_first {
            return None;
        }
        (self.rest, self.is_first) = (log.get(end + 1..).unwrap_or_default(), false);
        Some(entry)
    }
}

pub fn count_lines(log: &str) -> usize {
    let is_unended = !log.is_empty() && !log.ends_with('\n');
    count_line_feeds(log) + usize::from(is_unended)
}

pub fn count_line_feeds(text: &str) -> usize {
    memchr_iter(b'\n', text.as_bytes()).count()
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
        bytes.extend(mixed::decode_vec(digits).ok()?.iter().chain(rest.as_bytes()));
    }
    Some(bytes)
}

impl<'a> Entry<'a> {
    pub fn parse(line: &'a str, bank: Hash) -> Result<Self, TpmError> {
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
        let is_violation =
            !template_hash.is_empty() && template_hash.bytes().all(|digit| digit == b'0');
        let (name, extra) = match template {
            "ima-ng" => (rest, None),
            "ima-sig" | "ima-buf" => {
                let (name, extra) = rest.rsplit_once(' ').unwrap_or((rest, ""));
                let extra = mixed::decode_vec(if is_violation { "" } else { extra });
                (name, Some(extra.map_err(|_| fault("its last field is not hex"))?))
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
        let lines = 1 + count_line_feeds(name);
        if is_violation {
            let measurement = Measurement::filled(bank, std::iter::repeat(0xFF));
            return Ok(Self {
                measurement,
                name,
                digest: None,
                signature: Vec::new(),
                lines,
                is_whole: false,
            });
        }

        let mut hashed = Vec::with_capacity(line.len());
        let mut field = |parts: &[&[u8]]| {
            hashed
                .extend((parts.iter().map(|part| part.len()).sum::<usize>() as u32).to_le_bytes());
            parts.iter().for_each(|part| hashed.extend_from_slice(part));
        };
        field(&[algorithm.as_bytes(), b":\0", &value]);
        field(&[&as_bytes(name).ok_or_else(|| fault("its name has a stray NUL"))?, b"\0"]);
        if let Some(extra) = &extra {
            field(&[extra]);
        }
        Ok(Self {
            measurement: Measurement::of(bank, &hashed),
            name,
            digest: Some(digest),
            signature: extra.filter(|_| template == "ima-sig").unwrap_or_default(),
            lines,
            is_whole: hashes_to(&hashed, &mixed::decode_vec(template_hash).unwrap_or_default()),
        })
    }
}

/// SHA-1 serves here, since this only finds an entry's end.
fn hashes_to(fields: &[u8], hash: &[u8]) -> bool {
    if let Some(hash) = Measurement::from_bytes(hash) {
        return Measurement::of(hash.bank, fields) == hash;
    }
    let mut sha1 = openssl::sha::Sha1::new();
    sha1.update(fields);
    sha1.finish() == hash
}

/// Only as the kernel spells one, so that equal digests are equal text.
pub fn split_digest(digest: &str) -> Option<(&str, Vec<u8>)> {
    let (algorithm, digits) = digest.split_once(':')?;
    let is_plain = |byte: u8| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-');
    let is_usual = (1..=16).contains(&algorithm.len())
        && (32..=128).contains(&digits.len())
        && algorithm.bytes().all(is_plain);
    Some((algorithm, lower::decode_vec(digits).ok().filter(|_| is_usual)?))
}
