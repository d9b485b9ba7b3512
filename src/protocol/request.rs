//! The client's first message, which says what it wants.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::voms::{VomsRequest, VomsServer};
use super::{ProtocolError, VERSION, breaks_framing, fields, number};
use crate::base::secret::Secret;
use crate::base::text::{self, Text};

/// Often a whole certificate name. MyProxy's own tests try 1200 bytes.
const MAX_USERNAME: usize = 4096;
const MAX_NAME: usize = 1024;
/// The size of OpenSSL's passphrase buffer.
const MAX_PASSPHRASE: usize = 1024;
const MAX_DESCRIPTION: usize = 4096;
/// Real patterns join a few dozen names.
const MAX_PATTERN: usize = 16 * 1024;
const MAX_WORD: usize = 32;

/// Each field that we read, and the most bytes that it may hold.
const FIELDS: [(&str, usize); 13] = [
    ("VERSION", MAX_WORD),
    ("COMMAND", MAX_WORD),
    ("USERNAME", MAX_USERNAME),
    ("PASSPHRASE", MAX_PASSPHRASE),
    ("NEW_PHRASE", MAX_PASSPHRASE),
    ("LIFETIME", MAX_WORD),
    ("RETRIEVER", MAX_PATTERN),
    ("RENEWER", MAX_PATTERN),
    ("CRED_NAME", MAX_NAME),
    ("CRED_DESC", MAX_DESCRIPTION),
    ("KEYRETRIEVERS", MAX_PATTERN),
    ("RETRIEVER_TRUSTED", MAX_PATTERN),
    ("TRUSTED_CERTS", MAX_WORD),
];

/// The discriminant is the number on the wire.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Command {
    #[default]
    Get = 0,
    Put = 1,
    Info = 2,
    Destroy = 3,
    ChangePassphrase = 4,
    Store = 5,
    Retrieve = 6,
    GetTrustRoots = 7,
}

impl Command {
    /// Whether it destroys, changes or hands out a credential with no second message from the client.
    pub fn acts_at_once(self) -> bool {
        matches!(self, Self::Destroy | Self::ChangePassphrase | Self::Retrieve)
    }

    pub const ALL: [Self; 8] = [
        Self::Get,
        Self::Put,
        Self::Info,
        Self::Destroy,
        Self::ChangePassphrase,
        Self::Store,
        Self::Retrieve,
        Self::GetTrustRoots,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Get => "GET",
            Self::Put => "PUT",
            Self::Info => "INFO",
            Self::Destroy => "DESTROY",
            Self::ChangePassphrase => "CHANGE_PASSPHRASE",
            Self::Store => "STORE",
            Self::Retrieve => "RETRIEVE",
            Self::GetTrustRoots => "GET_TRUSTROOTS",
        }
    }
}

/// What a credential is filed under. The unnamed one sorts first.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CredentialId {
    pub username: Text,
    /// Never empty: an empty name is no name.
    pub name: Option<Text>,
}

impl CredentialId {
    pub fn new(username: impl Into<Text>, name: Option<Text>) -> Self {
        Self { username: username.into(), name: name.filter(|name| !name.is_empty()) }
    }
}

impl fmt::Display for CredentialId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "username {:?}", self.username)?;
        self.name.iter().try_for_each(|name| write!(f, " and credential name {name:?}"))
    }
}

/// Whom a credential's owner lets use it. Where one is `None`, the server's default applies.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Patterns {
    pub retrievers: Option<Text>,
    pub renewers: Option<Text>,
    pub key_retrievers: Option<Text>,
    pub trusted_retrievers: Option<Text>,
}

impl Patterns {
    /// The patterns that are set, under their names on the wire.
    pub fn fields(&self) -> impl Iterator<Item = (&'static str, &Text)> {
        let all = [
            ("RETRIEVER", &self.retrievers),
            ("KEYRETRIEVERS", &self.key_retrievers),
            ("RETRIEVER_TRUSTED", &self.trusted_retrievers),
            ("RENEWER", &self.renewers),
        ];
        all.into_iter().filter_map(|(field, pattern)| Some((field, pattern.as_ref()?)))
    }

    pub(super) fn from_fields(field: impl Fn(&str) -> Option<Text>) -> Self {
        Self {
            retrievers: field("RETRIEVER"),
            renewers: field("RENEWER"),
            key_retrievers: field("KEYRETRIEVERS"),
            trusted_retrievers: field("RETRIEVER_TRUSTED"),
        }
    }
}

/// What an owner says about a credential when uploading it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Terms {
    /// The longest proxy to issue from it; in a GET, the one wanted.
    pub lifetime: Option<Duration>,
    pub description: Option<Text>,
    pub patterns: Patterns,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Request {
    pub command: Command,
    pub id: CredentialId,
    pub passphrase: Secret,
    pub new_passphrase: Secret,
    pub terms: Terms,
    pub wants_trust_roots: bool,
    pub voms: VomsRequest,
}

impl Request {
    /// Fields that we do not know are passed over, as the protocol asks.
    pub fn parse(message: &[u8]) -> Result<Self, ProtocolError> {
        let known = known_fields(message)?;
        let value =
            |name: &str| known.iter().find(|(field, _)| *field == name).map(|(_, value)| *value);
        let text = |name: &str| value(name).map(Text::from);
        let integer = |name| value(name).map(|value| number(name, value)).transpose();

        let repeated = |wanted: &'static [u8]| {
            fields(message).filter(move |(name, _)| *name == wanted).map(|(_, value)| value)
        };
        if value("VERSION").ok_or(ProtocolError::Missing("VERSION"))? != VERSION.as_bytes() {
            return Err(ProtocolError::Version);
        }
        let code = integer("COMMAND")?.ok_or(ProtocolError::Missing("COMMAND"))?;
        let command = Command::ALL.into_iter().find(|command| *command as i64 == code);
        let command = command
            .ok_or_else(|| ProtocolError::invalid("COMMAND", format!("unknown command {code}")))?;
        let username = text("USERNAME").unwrap_or_default();
        if username.is_empty() && command != Command::GetTrustRoots {
            return Err(ProtocolError::invalid("USERNAME", "a username is required"));
        }
        // C clients overflow into negative numbers when asked for very long lifetimes.
        let seconds = integer("LIFETIME")?.and_then(|seconds| u64::try_from(seconds).ok());
        Ok(Self {
            command,
            id: CredentialId::new(username, text("CRED_NAME")),
            passphrase: value("PASSPHRASE").unwrap_or_default().into(),
            new_passphrase: value("NEW_PHRASE").unwrap_or_default().into(),
            terms: Terms {
                lifetime: seconds.filter(|&seconds| seconds > 0).map(Duration::from_secs),
                description: text("CRED_DESC"),
                patterns: Patterns::from_fields(text),
            },
            wants_trust_roots: integer("TRUSTED_CERTS")?.is_some_and(|flag| flag != 0),
            voms: VomsRequest::from_lines(repeated(b"VONAME"), repeated(b"VOMSES")),
        })
    }

    /// Fails where a value would be read as more than one field.
    pub fn encode(&self) -> Result<Secret, ProtocolError> {
        let command = (self.command as u8).to_string();
        // The reference reads the lifetime into a C `int`.
        let lifetime = self
            .terms
            .lifetime
            .map_or(0, |span| span.as_secs().clamp(1, i32::MAX as u64))
            .to_string();
        let always = [
            ("VERSION", VERSION.as_bytes()),
            ("COMMAND", command.as_bytes()),
            ("USERNAME", self.id.username.as_bytes()),
            ("PASSPHRASE", self.passphrase.expose()),
            ("LIFETIME", lifetime.as_bytes()),
        ];
        let optional = [
            ("NEW_PHRASE", Some(self.new_passphrase.expose()).filter(|new| !new.is_empty())),
            ("CRED_NAME", self.id.name.as_ref().map(Text::as_bytes)),
            ("CRED_DESC", self.terms.description.as_ref().map(Text::as_bytes)),
            ("TRUSTED_CERTS", self.wants_trust_roots.then_some(b"1")),
        ];
        let optional = optional.into_iter().filter_map(|(field, value)| Some((field, value?)));
        let patterns =
            self.terms.patterns.fields().map(|(field, pattern)| (field, pattern.as_bytes()));

        let servers: Vec<_> = self.voms.servers.iter().map(VomsServer::line).collect();
        let voms = self.voms.names.iter().map(|name| ("VONAME", name.as_bytes()));
        let voms = voms.chain(servers.iter().map(|line| ("VOMSES", line.as_slice())));

        let mut message = Secret::default();
        for (field, value) in always.into_iter().chain(optional).chain(patterns).chain(voms) {
            if value.iter().any(breaks_framing) {
                return Err(ProtocolError::invalid(field, "it holds a line break or a NUL"));
            }
            for part in [field.as_bytes(), b"=", value, b"\n"] {
                message.push(part);
            }
        }
        message.push(b"\0");
        Ok(message)
    }

    /// Holds a request that came by another door to this one's limits.
    pub fn checked(&self) -> Result<Self, ProtocolError> {
        Self::parse(self.encode()?.expose())
    }

    /// Whether `message` has every field that real clients always send.
    pub(super) fn has_usual_fields(message: &[u8]) -> bool {
        let has = |wanted: &str| fields(message).any(|(name, _)| name == wanted.as_bytes());
        ["VERSION", "COMMAND", "USERNAME", "PASSPHRASE", "LIFETIME"].into_iter().all(has)
            && fields(message).all(|(name, value)| name != b"LIFETIME" || !value.is_empty())
    }
}

fn known_fields(message: &[u8]) -> Result<Vec<(&'static str, &[u8])>, ProtocolError> {
    let mut known: Vec<(&str, &[u8])> = Vec::new();
    for line in text::lines(message.strip_suffix(b"\0").unwrap_or(message)) {
        let (name, value) =
            text::split_once(line, b'=').map_or((line, None), |(name, value)| (name, Some(value)));
        let name = match name.trim_ascii() {
            b"KEYRETRIEVER" => b"KEYRETRIEVERS",
            name => name,
        };
        let Some(&(field, limit)) = FIELDS.iter().find(|(field, _)| field.as_bytes() == name)
        else {
            continue;
        };
        let value = value.ok_or_else(|| ProtocolError::invalid(field, "its line has no \"=\""))?;
        if known.iter().any(|(seen, _)| *seen == field) {
            return Err(ProtocolError::Duplicate(field.into()));
        }
        if value.len() > limit {
            return Err(ProtocolError::TooLong { field, limit });
        }
        known.push((field, value));
    }
    Ok(known)
}
