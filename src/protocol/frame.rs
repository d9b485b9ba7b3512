//! Where a message ends. The protocol has no framing, so the receiver must
//! know what shape comes next.

use super::binary::{is_sasl, split_answer, split_chain, split_der};
use super::{ProtocolError, Request};
use crate::pki::pem;

/// How every text message from a server begins. No other shape can: `V` would
/// be a count of 86 certificates, and `E` does not begin DER.
pub const REPLY_START: &[u8] = b"VERSION";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    /// The single byte that each side may send after the handshake.
    Byte,
    Request,
    Reply,
    Pem,
    CertificateRequest,
    Chain,
    /// A server sends an error in place of a chain that it cannot issue.
    ChainOrReply,
    Answer,
    /// The rest of a request that has been answered, up to its NUL or to the DER or chain that
    /// follows. It is empty if PEM comes before any of those.
    LateText,
}

impl Shape {
    /// The length of the message that `bytes` begins with, once it has all come.
    ///
    /// An earlier call found no end in the first `searched` bytes. Skipping
    /// those keeps a sender of single bytes from costing quadratic time.
    pub fn measure(self, bytes: &[u8], searched: usize) -> Result<Option<usize>, ProtocolError> {
        let before = |rest: &[u8]| bytes.len() - rest.len();
        Ok(match self {
            Self::Byte => bytes.first().map(|_| 1),
            Self::Request | Self::Reply | Self::Pem => bytes
                .iter()
                .skip(searched)
                .position(|&byte| byte == 0)
                .map(|found| searched + found + 1),
            Self::CertificateRequest => split_der(bytes)?.map(|(_, rest)| before(rest)),
            Self::ChainOrReply if REPLY_START.starts_with(bytes) => None,
            Self::ChainOrReply if bytes.starts_with(REPLY_START) => {
                Self::Reply.measure(bytes, searched)?
            }
            Self::Chain | Self::ChainOrReply => split_chain(bytes)?.map(|(_, rest)| before(rest)),
            Self::LateText => match bytes {
                [0x30, 0x81 | 0x82, ..] | [1..=32, 0x30, 0x82, ..] => Some(0),
                _ => {
                    let end = Self::Request.measure(bytes, searched)?;
                    let from = searched.saturating_sub(pem::BEGIN.len());
                    let unseen = bytes.get(from..end.unwrap_or(bytes.len())).unwrap_or_default();
                    let binary = unseen.windows(4).position(|next| {
                        matches!(next, [b'\n', 0x30, 0x82, _] | [b'\n', 1..=32, 0x30, 0x82])
                    });
                    match binary {
                        Some(line_end) => Some(from + line_end + 1),
                        None if pem::preamble(unseen).is_some() => Some(0),
                        None => end,
                    }
                }
            },
            // The C client ends its first with two NULs.
            Self::Answer if is_sasl(bytes) => Self::Request
                .measure(bytes, searched.max(4))?
                .map(|end| end + usize::from(bytes.get(end) == Some(&0))),
            Self::Answer => split_answer(bytes)?.map(|(_, rest)| before(rest)),
        })
    }

    /// Whether `bytes`, which has no NUL, is whole if its sender has fallen silent.
    pub fn could_end_here(self, bytes: &[u8]) -> bool {
        match self {
            Self::Request => Request::has_usual_fields(bytes),
            Self::Pem => {
                bytes.trim_ascii_end().ends_with(b"-----")
                    && pem::blocks(bytes).is_ok_and(|blocks| {
                        blocks
                            .iter()
                            .any(|block| block.label.ends_with(pem::CERTIFICATE.as_bytes()))
                            && blocks.iter().any(pem::Block::is_private_key)
                    })
            }
            _ => false,
        }
    }
}
