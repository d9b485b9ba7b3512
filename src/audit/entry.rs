//! What is recorded of one decision.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use time::format_description::well_known::Rfc3339;
use time::macros::format_description;
use time::{Date, OffsetDateTime, UtcOffset};

use crate::base::text::Text;
use crate::protocol::CredentialId;

/// Anybody can be refused, so anybody can choose this much of each field.
const MAX_REFUSED_FIELD: usize = 300;
const AUTHENTICATION: &str = "authentication";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    Granted,
    Refused,
    /// Through a fault of the server.
    Failed,
}

impl Outcome {
    pub fn name(self) -> &'static str {
        match self {
            Self::Granted => "granted",
            Self::Refused => "refused",
            Self::Failed => "failed",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub time: Moment,
    pub request: Option<String>,
    pub source: Option<IpAddr>,
    pub principal: String,
    pub command: String,
    pub credential: Option<CredentialId>,
    pub rule: Option<String>,
    pub outcome: Outcome,
    pub serial: Option<String>,
    /// Why it was refused, or what else it acted on.
    pub detail: Option<String>,
}

impl Entry {
    pub fn granted(principal: impl ToString, command: &str) -> Self {
        Self {
            time: Moment(OffsetDateTime::now_utc()),
            request: None,
            source: None,
            principal: principal.to_string(),
            command: command.into(),
            credential: None,
            rule: None,
            outcome: Outcome::Granted,
            serial: None,
            detail: None,
        }
    }

    pub fn about(self, credential: &CredentialId) -> Self {
        Self { credential: Some(credential.clone()), ..self }
    }

    pub fn with_detail(self, detail: impl ToString) -> Self {
        Self { detail: Some(detail.to_string()), ..self }
    }

    pub fn refused(self, reason: impl ToString) -> Self {
        let clip_text = |text: Text| -> Text {
            text.as_bytes().get(..MAX_REFUSED_FIELD).unwrap_or(text.as_bytes()).into()
        };
        let clip = |mut text: String| {
            text.truncate(text.floor_char_boundary(MAX_REFUSED_FIELD));
            text
        };
        Self {
            outcome: Outcome::Refused,
            principal: clip(self.principal),
            credential: self
                .credential
                .map(|id| CredentialId::new(clip_text(id.username), id.name.map(clip_text))),
            detail: Some(clip(reason.to_string().replace('\n', "; "))),
            ..self
        }
    }

    /// Refused because a proof failed, before any list was asked.
    pub fn unauthenticated(self, reason: impl ToString) -> Self {
        Self { rule: Some(AUTHENTICATION.into()), ..self.refused(reason) }
    }

    /// Its principal is then only a claim.
    pub(super) fn is_unauthenticated(&self) -> bool {
        self.rule.as_deref() == Some(AUTHENTICATION)
    }

    pub fn failed(self, cause: impl ToString) -> Self {
        Self { outcome: Outcome::Failed, ..self.refused(cause) }
    }
}

/// Whatever a caller chose is in quotes, so it cannot pass for another part.
impl fmt::Display for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let quoted = |text: &str| format!("{:?}", Text::from(text));
        let parts = [
            Some(format!(
                "{:<7} {} by {}",
                self.outcome.name(),
                self.command,
                quoted(&self.principal)
            )),
            self.source.map(|source| format!("from {source}")),
            self.credential.as_ref().map(|id| format!("for {id}")),
            self.rule.as_ref().map(|rule| format!("under {rule}")),
            self.serial.as_ref().map(|serial| format!("serial {serial}")),
            self.detail.as_deref().map(quoted),
        ];
        Text::from(parts.into_iter().flatten().collect::<Vec<_>>().join(" ")).fmt(f)
    }
}

/// A time to the millisecond, written as in RFC 3339.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(OffsetDateTime);

impl fmt::Display for Moment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let layout = format_description!(
            "[year]-[month]-[day]T[hour]:[minute]:[second].[subsecond digits:3]Z"
        );
        f.write_str(&self.0.format(layout).unwrap_or_default())
    }
}

impl From<Moment> for crate::base::clock::Timestamp {
    fn from(Moment(time): Moment) -> Self {
        Self(time.unix_timestamp())
    }
}

impl FromStr for Moment {
    type Err = &'static str;

    /// A date alone is its midnight in UTC.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let midnight = || Date::parse(text, format_description!("[year]-[month]-[day]"));
        OffsetDateTime::parse(text, &Rfc3339)
            .or_else(|_| midnight().map(|date| date.midnight().assume_utc()))
            .ok()
            .and_then(|time| time.checked_to_offset(UtcOffset::UTC))
            // RFC 3339 has no way to write an earlier one.
            .filter(|time| time.year() >= 0)
            .map(Self)
            .ok_or("give a date such as 2026-01-31, or a time such as 2026-01-31T12:00:00Z")
    }
}

impl Serialize for Moment {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Moment {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}
