//! Finding and writing PEM blocks without leaving copies of keys in memory.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use x509_parser::asn1_rs::{Any, FromDer, Tag};

use super::{Certificate, PkiError, der};
use crate::base::secret::Secret;
use crate::base::text;

pub const BEGIN: &[u8] = b"-----BEGIN ";
pub const CERTIFICATE: &str = "CERTIFICATE";
pub const CERTIFICATE_REQUEST: &str = "CERTIFICATE REQUEST";

pub struct Block<'a> {
    pub label: &'a [u8],
    lines: Vec<&'a [u8]>,
}

impl Block<'_> {
    /// `None` if it is something else.
    pub fn certificate(&self) -> Option<Result<Certificate, PkiError>> {
        let read = match self.label {
            b"CERTIFICATE" | b"X509 CERTIFICATE" => Certificate::from_der,
            b"TRUSTED CERTIFICATE" => with_trust_settings,
            _ => return None,
        };
        Some(self.decode().and_then(|der| read(der.expose())))
    }

    pub fn is_private_key(&self) -> bool {
        self.label.ends_with(b"PRIVATE KEY")
    }

    /// The `Name: value` lines with which OpenSSL's traditional format says
    /// how a key is encrypted.
    pub(super) fn headers(&self) -> impl Iterator<Item = &[u8]> {
        self.lines.iter().copied().filter(|line| line.contains(&b':'))
    }

    pub fn decode(&self) -> Result<Secret, PkiError> {
        let mut encoded = Secret::default();
        for line in self.lines.iter().filter(|line| !line.contains(&b':')) {
            encoded.push(line);
        }
        let mut der = Secret::zeroed(base64::decoded_len_estimate(encoded.len()));
        // The decoder's own message would quote a byte of what may be a key.
        let len = STANDARD
            .decode_slice(encoded.expose(), der.expose_mut())
            .map_err(|_| PkiError::malformed("PEM", "a block is not valid base64"))?;
        der.truncate(len);
        Ok(der)
    }
}

/// OpenSSL's own form has the uses for which a certificate is trusted, or not, after it.
fn with_trust_settings(der: &[u8]) -> Result<Certificate, PkiError> {
    let settings = Any::from_der(der).map_or(&[][..], |(rest, _)| rest);
    if der::sequence(settings).into_iter().flatten().any(|field| field.tag() == Tag(0)) {
        return Err(PkiError::malformed("TRUSTED CERTIFICATE", "it lists rejected uses"));
    }
    Certificate::from_der(der.strip_suffix(settings).unwrap_or(der))
}

/// What comes before the first block, if one has begun.
pub fn preamble(text: &[u8]) -> Option<&[u8]> {
    text.get(..text.windows(BEGIN.len()).position(|each| each == BEGIN)?)
}

/// The blocks in `text`. Lines outside them, such as "Bag Attributes", are passed over.
pub fn blocks(text: &[u8]) -> Result<Vec<Block<'_>>, PkiError> {
    let mut blocks = Vec::new();
    let mut open: Option<(usize, Block<'_>)> = None;
    for (number, line) in (1..).zip(text::lines(text).map(<[u8]>::trim_ascii)) {
        let marker = |prefix: &[u8]| line.strip_prefix(prefix)?.strip_suffix(b"-----");
        open = match (open, marker(BEGIN), marker(b"-----END ")) {
            (None, Some(label), _) => Some((number, Block { label, lines: Vec::new() })),
            (None, None, _) => None,
            (Some((_, block)), _, Some(label)) if label == block.label => {
                blocks.push(block);
                None
            }
            (Some((start, mut block)), None, None) => {
                block.lines.push(line);
                Some((start, block))
            }
            (Some((start, _)), ..) => return Err(unended(start)),
        };
    }
    open.map_or(Ok(blocks), |(start, _)| Err(unended(start)))
}

fn unended(line: usize) -> PkiError {
    PkiError::malformed(
        "PEM",
        format!("the block that begins on line {line} has no matching END line"),
    )
}

pub fn append(out: &mut Secret, label: &str, der: &[u8]) {
    append_with_headers(out, label.as_bytes(), &[], der);
}

pub(super) fn append_with_headers(out: &mut Secret, label: &[u8], headers: &[&[u8]], der: &[u8]) {
    out.push(&[BEGIN, label, b"-----\n"].concat());
    if !headers.is_empty() {
        out.push(&headers.join(&b'\n'));
        out.push(b"\n\n");
    }
    for line in der.chunks(48) {
        out.push(Secret::from(STANDARD.encode(line)).expose());
        out.push(b"\n");
    }
    out.push(&[b"-----END ", label, b"-----\n"].concat());
}

/// For what is no secret.
pub fn public<'a>(label: &str, blocks: impl IntoIterator<Item = &'a [u8]>) -> String {
    let mut text = Secret::default();
    blocks.into_iter().for_each(|der| append(&mut text, label, der));
    String::from_utf8_lossy(text.expose()).into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_what_it_writes_among_other_text() {
        let mut text = Secret::from("Bag Attributes\r\n");
        append(&mut text, "THING", &[7; 100]);
        let found = blocks(text.expose()).unwrap();
        assert_eq!((found.len(), found[0].label), (1, &b"THING"[..]));
        assert_eq!(found[0].decode().unwrap().expose(), [7; 100]);
    }

    #[test]
    fn a_cut_block_is_an_error_with_its_line() {
        for text in
            ["\n-----BEGIN A-----\nAAAA", "\n-----BEGIN A-----\n-----BEGIN B-----\n-----END B-----"]
        {
            let error = blocks(text.as_bytes()).err().unwrap().to_string();
            assert!(error.contains("begins on line 2"), "{error}");
        }
    }
}
