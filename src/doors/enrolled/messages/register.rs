//! REGISTER's messages and headers.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;
use sha2::{Digest, Sha256};
use uuid::Uuid;

use super::json;
use super::signature::{self, PublicKey};
use crate::doors::enrolled::{HostError, parse_uuid};

const MAX_PROXIES: usize = 5;
const MAX_FIELD_BYTES: usize = 255;

/// Whom the headers say that a message is from. None of it is proved.
pub struct Contact {
    pub agent: Uuid,
    /// The nearest to the server comes last.
    pub proxies: Vec<Uuid>,
    /// Whose key the body is under.
    pub key_owner: Option<Uuid>,
    pub source: IpAddr,
}

impl Contact {
    pub const AGENT: &str = "GLPI-Agent-ID";
    pub const PROXIES: &str = "GLPI-Proxy-ID";
    pub const KEY_OWNER: &str = "GLPI-CryptoKey-ID";

    /// `headers` are the three above.
    pub fn parse(headers: [Option<&str>; 3], source: IpAddr) -> Result<Self, HostError> {
        let [agent, proxies, key_owner] = headers;
        let id = |header, text: &str| {
            let bad = || HostError::Malformed(format!("the {header} header must hold a UUID"));
            parse_uuid(text.trim()).ok_or_else(bad)
        };
        let proxies = proxies.into_iter().flat_map(|list| list.split(','));
        Ok(Self {
            agent: id(Self::AGENT, agent.unwrap_or_default())?,
            proxies: proxies.map(|text| id(Self::PROXIES, text)).collect::<Result<_, _>>()?,
            key_owner: key_owner.map(|text| id(Self::KEY_OWNER, text)).transpose()?,
            source,
        })
    }

    /// GLPI's name for what is wrong with the list of proxies, if anything is.
    pub fn bad_route(&self) -> Option<&'static str> {
        let mut seen = std::collections::HashSet::from([self.agent]);
        if !self.proxies.iter().all(|proxy| seen.insert(*proxy)) {
            return Some("proxy-loop-detected");
        }
        (self.proxies.len() > MAX_PROXIES).then_some("too-many-proxy")
    }

    /// Whether the body, once it has opened, shows that the agent itself wrote it.
    pub fn is_sealed(&self) -> bool {
        self.key_owner == Some(self.agent)
    }
}

/// What an agent says of itself. It is shown to admins, and decides nothing.
#[derive(Clone, Serialize, Deserialize)]
pub struct About {
    pub deviceid: String,
    pub name: String,
    pub version: String,
    pub port: u16,
}

pub struct Hello {
    pub about: About,
    pub tag: Option<String>,
    pub token_id: Option<String>,
    /// The hash of a secret by which the agent shows that an id is its own.
    pub claim: Option<String>,
}

pub enum Message {
    Hello(Hello),
    /// `None` is an agent that could not read the challenge.
    Answer(Option<Uuid>),
    Key {
        key: PublicKey,
        handover: Option<[u8; 64]>,
    },
}

#[derive(Deserialize)]
struct Fields {
    action: Option<String>,
    challenge: Option<String>,
    tag: Option<String>,
    token_id: Option<String>,
    claim: Option<String>,
    pk: Option<String>,
    signature: Option<String>,
}

impl Message {
    pub fn parse(body: &[u8]) -> Result<Self, HostError> {
        let Fields { action, challenge, tag, token_id, claim, pk, signature } = json::parse(body)?;
        match (action.as_deref(), challenge) {
            (Some("register"), Some(answer)) => Ok(Self::Answer(parse_uuid(&answer))),
            (Some("register"), None) => {
                let about: About = json::parse(body)?;
                let texts = [&about.deviceid, &about.name, &about.version];
                let longest = texts.into_iter().chain(&tag).chain(&token_id).map(String::len).max();
                if longest > Some(MAX_FIELD_BYTES) {
                    return Err(HostError::TooLarge("a field", MAX_FIELD_BYTES));
                }
                let claim = claim.map(|claim| hex::encode(Sha256::digest(claim)));
                let tag = tag.filter(|tag| !tag.is_empty());
                Ok(Self::Hello(Hello { about, tag, token_id, claim }))
            }
            (Some("register-key"), _) => {
                let bad = || HostError::malformed("signature must be 64 bytes in base64");
                let handover = signature.map(|text| signature::decode(&text).ok_or_else(bad));
                let key = PublicKey::parse(&pk.unwrap_or_default())?;
                Ok(Self::Key { key, handover: handover.transpose()? })
            }
            _ => Err(HostError::malformed("the action must be register or register-key")),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Registered,
    Pending,
    Error,
}

#[derive(Serialize, Deserialize)]
pub struct Reply {
    pub status: Status,
    pub expiration: Span,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub needs: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub challenge: Option<Uuid>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub crypto: Option<Uuid>,
}

impl Reply {
    pub fn new(status: Status, expiration: Duration) -> Self {
        let expiration = Span(expiration);
        Self { status, expiration, message: None, needs: None, challenge: None, crypto: None }
    }

    pub fn pending(needs: &str, expiration: Duration) -> Self {
        Self { needs: Some(needs.into()), ..Self::new(Status::Pending, expiration) }
    }
}

/// A length of time as GLPI writes it: digits and a unit, or a bare number of hours.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span(pub Duration);

const UNITS: [(char, u64); 4] = [('d', 86_400), ('h', 3600), ('m', 60), ('s', 1)];

impl FromStr for Span {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let with_unit =
            UNITS.iter().find_map(|&(unit, size)| Some((text.strip_suffix(unit)?, size)));
        let (digits, size) = with_unit.unwrap_or((text, 3600));
        let count = digits.parse::<u32>().ok().filter(|_| !digits.starts_with('+'));
        let count = count.ok_or("give a whole number and then s, m, h or d, such as 30d")?;
        Ok(Self(Duration::from_secs(u64::from(count) * size)))
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let seconds = self.0.as_secs();
        let whole = UNITS.into_iter().find(|(_, size)| seconds.is_multiple_of(*size));
        let (unit, size) = whole.unwrap_or(('s', 1));
        write!(f, "{}{unit}", seconds / size)
    }
}

impl Serialize for Span {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Span {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match Value::deserialize(deserializer)? {
            Value::String(text) => text.parse(),
            other => other.to_string().parse(),
        }
        .map_err(serde::de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_span_has_one_unit_and_without_one_is_hours() {
        let read = |json| serde_json::from_str::<Span>(json).ok().map(|span| span.to_string());
        for (json, shown) in
            [("24", "1d"), (r#""2""#, "2h"), (r#""90s""#, "90s"), (r#""60m""#, "1h")]
        {
            assert_eq!(read(json).unwrap(), shown);
        }
        for bad in [r#""1h30m""#, r#""""#, r#""+1d""#, "-1", "1.5", "null"] {
            assert_eq!(read(bad), None, "{bad}");
        }
    }
}
