//! The TPM's hash algorithms, and the SHA-256 values that policies and logs are made of.

use std::fmt;
use std::str::FromStr;

use openssl::hash::MessageDigest;
use openssl::md::{Md, MdRef};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// SHA-1 is left out: nothing that it names or signs is believed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u16)]
pub enum Hash {
    Sha256 = 0x0B,
    Sha384 = 0x0C,
    Sha512 = 0x0D,
}

impl Hash {
    pub(super) fn from_id(id: u16) -> Option<Self> {
        [Self::Sha256, Self::Sha384, Self::Sha512].into_iter().find(|hash| *hash as u16 == id)
    }

    pub(super) fn size(self) -> usize {
        self.message_digest().size()
    }

    pub(super) fn of(self, data: &[u8]) -> Vec<u8> {
        match self {
            Self::Sha256 => openssl::sha::sha256(data).into(),
            Self::Sha384 => openssl::sha::sha384(data).into(),
            Self::Sha512 => openssl::sha::sha512(data).into(),
        }
    }

    pub(super) fn message_digest(self) -> MessageDigest {
        match self {
            Self::Sha256 => MessageDigest::sha256(),
            Self::Sha384 => MessageDigest::sha384(),
            Self::Sha512 => MessageDigest::sha512(),
        }
    }

    pub(super) fn md(self) -> &'static MdRef {
        match self {
            Self::Sha256 => Md::sha256(),
            Self::Sha384 => Md::sha384(),
            Self::Sha512 => Md::sha512(),
        }
    }
}

/// A SHA-256 value, written in hex. The default is a PCR's value at power-on.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Digest(pub [u8; 32]);

impl Digest {
    pub fn of(data: &[u8]) -> Self {
        Self(<sha2::Sha256 as sha2::Digest>::digest(data).into())
    }

    /// What a PCR with this value holds once `measurement` is extended into it.
    pub fn extended(self, measurement: Self) -> Self {
        Self::of([self.0, measurement.0].as_flattened())
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for Digest {
    type Err = &'static str;

    /// `tpm2_pcrread` prints upper case, after `0x`.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut digest = Self::default();
        let decoded = hex::decode_to_slice(text.strip_prefix("0x").unwrap_or(text), &mut digest.0);
        decoded.map(|()| digest).map_err(|_| "a SHA-256 value is 64 hex digits")
    }
}

impl Serialize for Digest {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Digest {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}
