//! The messages that are not text: chains, and answers to the challenge.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::{Method, ProtocolError};
use crate::base::secret::Secret;
use crate::base::text::Text;

/// Twice the largest RSA signature that we accept.
const MAX_SIGNATURE: usize = 2048;

/// What was read and the bytes after it, or `None` if more bytes are needed.
pub(super) type Partial<'a, T> = Result<Option<(T, &'a [u8])>, ProtocolError>;

/// A count byte, then each certificate in DER.
pub fn encode_chain<'a>(certificates: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
    let certificates: Vec<_> = certificates.take(u8::MAX.into()).collect();
    [&[certificates.len() as u8], certificates.concat().as_slice()].concat()
}

pub fn parse_chain(message: &[u8]) -> Result<Vec<&[u8]>, ProtocolError> {
    whole(split_chain(message)?, "certificate chain")
}

/// A signature over the challenge, and the chain of the key that made it.
#[derive(Debug, PartialEq, Eq)]
pub struct Answer<'a> {
    pub method: Method,
    pub signature: &'a [u8],
    pub chain: Vec<&'a [u8]>,
}

impl<'a> Answer<'a> {
    pub fn parse(message: &'a [u8]) -> Result<Self, ProtocolError> {
        whole(split_answer(message)?, "answer to the challenge")
    }

    pub fn encode(&self) -> Vec<u8> {
        let method = [self.method as u8, 0, 0, 0];
        let length = (self.signature.len() as u32).to_be_bytes();
        [&method, &length, self.signature, &encode_chain(self.chain.iter().copied())].concat()
    }
}

pub fn is_sasl(message: &[u8]) -> bool {
    message.first() == Some(&(Method::Sasl as u8))
}

/// A server's token, as its reply carries it.
pub fn sasl_text(token: &[u8]) -> Text {
    STANDARD.encode(token).into()
}

pub fn sasl_token(text: &[u8]) -> Result<Secret, ProtocolError> {
    let mut token = Secret::zeroed(text.len());
    let decoded = STANDARD.decode_slice(text.trim_ascii(), token.expose_mut());
    Ok(token.take_front(
        decoded.map_err(|_| ProtocolError::Malformed("SASL message: it is not base64"))?,
    ))
}

/// A client's token: the method in the first of four bytes, base64, and a NUL.
pub fn encode_sasl(token: &Secret) -> Secret {
    let mut message = Secret::from(&[Method::Sasl as u8, 0, 0, 0][..]);
    message.push(Secret::from(STANDARD.encode(token.expose())).expose());
    message.push(b"\0");
    message
}

pub fn parse_sasl(message: &[u8]) -> Result<Secret, ProtocolError> {
    match message {
        [_, _, _, _, text @ .., 0, 0] | [_, _, _, _, text @ .., 0] if is_sasl(message) => {
            sasl_token(text)
        }
        _ => Err(ProtocolError::Malformed("SASL message: it is of another method")),
    }
}

fn whole<T>(read: Option<(T, &[u8])>, what: &'static str) -> Result<T, ProtocolError> {
    match read {
        Some((value, [])) => Ok(value),
        _ => Err(ProtocolError::Malformed(what)),
    }
}

/// One DER SEQUENCE, header included. Its contents are not examined.
pub(super) fn split_der(bytes: &[u8]) -> Partial<'_, &[u8]> {
    let (header, body) = match *bytes {
        [0x30, short @ 0..=0x7F, ..] => (2, [0, 0, 0, short]),
        [0x30, 0x81, low, ..] => (3, [0, 0, 0, low]),
        [0x30, 0x82, high, low, ..] => (4, [0, 0, high, low]),
        [] | [0x30] | [0x30, 0x81 | 0x82, ..] => return Ok(None),
        [0x30, 0x83..=0xFF, ..] => {
            return Err(ProtocolError::Malformed("DER: it claims a size over the limit of 64 KiB"));
        }
        _ => {
            return Err(ProtocolError::Malformed(
                "DER where a certificate or certificate request belongs",
            ));
        }
    };
    Ok(bytes.split_at_checked(header + u32::from_be_bytes(body) as usize))
}

pub(super) fn split_chain(bytes: &[u8]) -> Partial<'_, Vec<&[u8]>> {
    let Some((&count, mut rest)) = bytes.split_first() else {
        return Ok(None);
    };
    if count == 0 {
        return Err(ProtocolError::Malformed("certificate chain: it is empty"));
    }
    let mut certificates = Vec::new();
    for _ in 0..count {
        let Some((certificate, after)) = split_der(rest)? else {
            return Ok(None);
        };
        certificates.push(certificate);
        rest = after;
    }
    Ok(Some((certificates, rest)))
}

pub(super) fn split_answer(bytes: &[u8]) -> Partial<'_, Answer<'_>> {
    let Some(&code) = bytes.first() else {
        return Ok(None);
    };
    let method = Method::X509.into_iter().find(|method| *method as u8 == code);
    let method = method
        .ok_or(ProtocolError::Malformed("answer to the challenge: its method was not offered"))?;
    let Some((length, rest)) = bytes.get(4..).and_then(<[u8]>::split_first_chunk) else {
        return Ok(None);
    };
    let length = u32::from_be_bytes(*length) as usize;
    if length > MAX_SIGNATURE {
        return Err(ProtocolError::Malformed("answer to the challenge: its signature is too long"));
    }
    let Some((signature, rest)) = rest.split_at_checked(length) else {
        return Ok(None);
    };
    Ok(split_chain(rest)?.map(|(chain, rest)| (Answer { method, signature, chain }, rest)))
}
