//! A PCR's value, or something that is extended into one, in any of the banks.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::Hash;

/// Written in hex, whose length tells the bank.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Measurement {
    pub bank: Hash,
    /// Zero beyond the bank's size.
    bytes: [u8; 64],
}

impl Measurement {
    /// A PCR's value at power-on.
    pub fn zero(bank: Hash) -> Self {
        Self { bank, bytes: [0; 64] }
    }

    pub fn of(bank: Hash, data: &[u8]) -> Self {
        Self::filled(bank, bank.of(data))
    }

    pub(super) fn filled(bank: Hash, bytes: impl IntoIterator<Item = u8>) -> Self {
        let mut this = Self::zero(bank);
        this.bytes.iter_mut().take(bank.size()).zip(bytes).for_each(|(place, byte)| *place = byte);
        this
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let bank = Hash::ALL.into_iter().find(|bank| bank.size() == bytes.len())?;
        Some(Self::filled(bank, bytes.iter().copied()))
    }

    pub fn as_bytes(&self) -> &[u8] {
        self.bytes.split_at(self.bank.size()).0
    }

    pub fn is_zero(&self) -> bool {
        self.bytes == [0; 64]
    }

    /// What a PCR with this value holds once `measurement` is extended into it.
    pub fn extended(self, measurement: Self) -> Self {
        Self::of(self.bank, &[self.as_bytes(), measurement.as_bytes()].concat())
    }
}

impl Default for Measurement {
    fn default() -> Self {
        Self::zero(Hash::default())
    }
}

impl fmt::Display for Measurement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.as_bytes()))
    }
}

impl fmt::Debug for Measurement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for Measurement {
    type Err = &'static str;

    /// `tpm2_pcrread` prints upper case, after `0x`.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let bytes = hex::decode(text.strip_prefix("0x").unwrap_or(text)).unwrap_or_default();
        Self::from_bytes(&bytes)
            .ok_or("a SHA-256 value is 64 hex digits; SHA-384 has 96, and SHA-512 128")
    }
}

impl Serialize for Measurement {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Measurement {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}
