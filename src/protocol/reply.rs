//! The server's text messages.

use super::lines::{Fields, Lines, MAX_FIELDS};
use super::{CredentialInfo, ProtocolError, TrustRoots, VERSION, fields, info, number};
use crate::base::text::{self, Text};
use crate::pki::challenge::Digest;

/// A way to answer the X.509 challenge. The discriminant is its number in the answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    Sha1 = 2,
    Sasl = 3,
    Sha256 = 4,
}

impl Method {
    /// Best first.
    pub const X509: [Self; 2] = [Self::Sha256, Self::Sha1];

    /// For the X.509 methods.
    pub fn digest(self) -> Digest {
        match self {
            Self::Sha1 => Digest::Sha1,
            Self::Sha256 | Self::Sasl => Digest::Sha256,
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Sasl => "SASL",
            Self::Sha1 => "X509_certificate",
            Self::Sha256 => "X509_certificate_SHA256",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    Ok,
    /// An OK that answers INFO. Never empty.
    Credentials(Vec<CredentialInfo>),
    /// An OK that carries the trust directory.
    TrustRoots(TrustRoots),
    Error(Vec<Text>),
    /// Only the methods that we know are listed.
    Challenge(Vec<(Method, Text)>),
}

impl Reply {
    pub fn error(text: &str) -> Self {
        Self::Error(Text::from(text).lines().collect())
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut lines = Lines::default();
        lines.add("VERSION", VERSION);
        match self {
            Self::Ok => lines.add("RESPONSE", "0"),
            Self::Credentials(credentials) => {
                lines.add("RESPONSE", "0");
                info::encode(credentials, &mut lines);
            }
            Self::TrustRoots(roots) => {
                lines.add("RESPONSE", "0");
                roots.encode(&mut lines);
            }
            Self::Error(texts) => {
                lines.add("RESPONSE", "1");
                texts.iter().for_each(|text| lines.add("ERROR", text.as_bytes()));
            }
            Self::Challenge(offers) => {
                lines.add("RESPONSE", "2");
                for (method, challenge) in offers {
                    lines.add(
                        "AUTHORIZATION_DATA",
                        [method.name().as_bytes(), b":", challenge.as_bytes()].concat(),
                    );
                }
            }
        }
        lines.0.push(0);
        lines.0
    }

    pub fn parse(message: &[u8]) -> Result<Self, ProtocolError> {
        let mut single = Fields::new();
        let (mut errors, mut offers) = (Vec::new(), Vec::new());
        for (count, (name, value)) in fields(message).enumerate() {
            match name {
                _ if count >= MAX_FIELDS => {
                    return Err(ProtocolError::Malformed("reply: it has too many lines"));
                }
                b"ERROR" => errors.push(value.into()),
                b"AUTHORIZATION_DATA" => offers.extend(offer(value)),
                _ if single.insert(name, value).is_some() => {
                    return Err(ProtocolError::Duplicate(name.into()));
                }
                _ => {}
            }
        }
        let required = |name: &'static str| {
            single.get(name.as_bytes()).copied().ok_or(ProtocolError::Missing(name))
        };
        if required("VERSION")? != VERSION.as_bytes() {
            return Err(ProtocolError::Version);
        }
        match number("RESPONSE", required("RESPONSE")?)? {
            0 if required("CRED_START_TIME").is_ok() => info::parse(&single).map(Self::Credentials),
            0 if required("TRUSTED_CERTS").is_ok() => {
                TrustRoots::parse(&single).map(Self::TrustRoots)
            }
            0 => Ok(Self::Ok),
            1 => Ok(Self::Error(errors)),
            2 => Ok(Self::Challenge(offers)),
            other => Err(ProtocolError::invalid("RESPONSE", format!("unknown response {other}"))),
        }
    }
}

fn offer(value: &[u8]) -> Option<(Method, Text)> {
    let (name, challenge) = text::split_once(value, b':')?;
    let method = Method::X509
        .into_iter()
        .chain([Method::Sasl])
        .find(|method| method.name().as_bytes() == name)?;
    Some((method, challenge.into()))
}
