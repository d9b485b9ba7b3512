//! Small values that the protocol and the stored documents share.

use std::collections::BTreeMap;
use std::fmt;
use std::marker::PhantomData;
use std::ops::Add;
use std::str::FromStr;
use std::time::{Duration, SystemTime};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::base::clock::Timestamp;
use crate::base::secret::Token;
use crate::store::StoreError;

/// Keylime's own limit.
const MAX_ID: usize = 80;

/// Safe in a path, a pattern and a log.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct NodeId(String);

impl NodeId {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for NodeId {
    type Error = &'static str;

    fn try_from(id: String) -> Result<Self, Self::Error> {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
        let begins_well = id.starts_with(|first: char| first.is_ascii_alphanumeric());
        match begins_well && id.len() <= MAX_ID && id.bytes().all(is_plain) {
            true => Ok(Self(id)),
            false => Err(
                "a node's id is a letter or digit, then up to 79 letters, digits, dots, dashes and underscores",
            ),
        }
    }
}

impl FromStr for NodeId {
    type Err = &'static str;

    fn from_str(id: &str) -> Result<Self, Self::Err> {
        id.to_owned().try_into()
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl AsRef<[u8]> for NodeId {
    fn as_ref(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

/// Written in base64.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Bytes(pub Vec<u8>);

impl Serialize for Bytes {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&BASE64_STANDARD.encode(&self.0))
    }
}

impl<'de> Deserialize<'de> for Bytes {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let decoded = BASE64_STANDARD.decode(String::deserialize(deserializer)?);
        decoded.map(Self).map_err(|_| serde::de::Error::custom("a value is not base64"))
    }
}

/// Milliseconds since the Unix epoch. An interval may be as short as a [`Timestamp`]'s step.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Millis(pub u64);

impl Millis {
    pub fn now() -> Self {
        Self::default() + SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
    }

    pub fn timestamp(self) -> Timestamp {
        Timestamp((self.0 / 1000).cast_signed())
    }

    /// Rounded up, so that whoever waits this long is not early.
    pub fn seconds_after(self, earlier: Self) -> u64 {
        self.0.saturating_sub(earlier.0).div_ceil(1000)
    }
}

impl Add<Duration> for Millis {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(span.as_millis().try_into().unwrap_or(u64::MAX)))
    }
}

pub fn random() -> Result<Token, StoreError> {
    Token::new().map_err(|error| StoreError::Unavailable(error.to_string()))
}

/// serde would keep the last of two equal keys, and so drop a rule without a word.
pub(super) fn without_repeats<'de, D, K, V>(deserializer: D) -> Result<BTreeMap<K, V>, D::Error>
where
    D: Deserializer<'de>,
    K: Deserialize<'de> + Ord + fmt::Debug,
    V: Deserialize<'de>,
{
    struct Entries<K, V>(PhantomData<(K, V)>);

    impl<'de, K, V> Visitor<'de> for Entries<K, V>
    where
        K: Deserialize<'de> + Ord + fmt::Debug,
        V: Deserialize<'de>,
    {
        type Value = BTreeMap<K, V>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a map")
        }

        fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
            let entries = std::iter::from_fn(|| map.next_entry().transpose());
            let mut entries = entries.collect::<Result<Vec<(K, V)>, _>>()?;
            entries.sort_by(|one, other| one.0.cmp(&other.0));
            match entries.array_windows().find(|[one, other]| one.0 == other.0) {
                Some([(key, _), _]) => Err(serde::de::Error::custom(format!(
                    "{key:?} is repeated; put its values in one list"
                ))),
                None => Ok(entries.into_iter().collect()),
            }
        }
    }

    deserializer.deserialize_map(Entries(PhantomData))
}
