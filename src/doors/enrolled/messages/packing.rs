//! GLPI's compression, which the `Content-Type` names.

use std::io::{self, Read};

use flate2::{Compression, read};

use crate::base::secret::Secret;
use crate::doors::enrolled::HostError;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Packing {
    Plain,
    Zlib,
    Gzip,
    Brotli,
}

impl Packing {
    /// Of a message, both as it is sent and inflated.
    pub const MAX_BYTES: usize = 16 * 1024;

    pub fn media_type(self) -> &'static str {
        match self {
            Self::Plain => "application/json",
            Self::Zlib => "application/x-compress-zlib",
            Self::Gzip => "application/x-compress-gzip",
            Self::Brotli => "application/x-compress-br",
        }
    }

    pub fn named(content_type: &str) -> Option<Self> {
        let name = content_type.split(';').next()?.trim();
        let all = [Self::Plain, Self::Zlib, Self::Gzip, Self::Brotli];
        all.into_iter().find(|packing| name.eq_ignore_ascii_case(packing.media_type()))
    }

    /// The first of those we write that an `Accept` header allows.
    pub fn accepted_by(accept: &str) -> Option<Self> {
        let quality_of = |wanted: &str| {
            let mut ranges = accept.split(',').map(|range| range.split(';').map(str::trim));
            ranges.find_map(|mut parts| {
                parts.next().filter(|name| name.eq_ignore_ascii_case(wanted))?;
                Some(parts.find_map(|part| part.strip_prefix("q=")?.parse().ok()).unwrap_or(1.0))
            })
        };
        [Self::Plain, Self::Zlib, Self::Gzip].into_iter().find(|packing| {
            let mut ranges = [packing.media_type(), "application/*", "*/*"].into_iter();
            ranges.find_map(quality_of).is_some_and(|quality: f32| quality > 0.0)
        })
    }

    pub fn unpack(self, body: &[u8]) -> Result<Secret, HostError> {
        /// Brotli's large-window variant, which could ask for a gigabyte.
        const LARGE_WINDOW: u8 = 0x11;
        let broken = || HostError::Malformed(format!("the body is not {}", self.media_type()));
        let reader: Box<dyn Read> = match self {
            Self::Plain => Box::new(body),
            Self::Zlib => Box::new(read::ZlibDecoder::new(body)),
            Self::Gzip => Box::new(read::GzDecoder::new(body)),
            Self::Brotli if body.first().is_none_or(|first| first & 0x7f == LARGE_WINDOW) => {
                return Err(broken());
            }
            Self::Brotli => Box::new(brotli_decompressor::Decompressor::new(body, 4096)),
        };
        let mut plain = Vec::with_capacity(Self::MAX_BYTES + 1);
        let size = reader.take(Self::MAX_BYTES as u64 + 1).read_to_end(&mut plain);
        let plain = Secret::from(plain);
        match size.map_err(|_| broken())? {
            ..=Self::MAX_BYTES => Ok(plain),
            _ => Err(HostError::TooLarge("the inflated message", Self::MAX_BYTES)),
        }
    }

    pub fn pack(self, plain: &[u8]) -> io::Result<Vec<u8>> {
        let mut reader: Box<dyn Read> = match self {
            Self::Plain => Box::new(plain),
            Self::Zlib => Box::new(read::ZlibEncoder::new(plain, Compression::fast())),
            Self::Gzip => Box::new(read::GzEncoder::new(plain, Compression::fast())),
            Self::Brotli => return Err(io::ErrorKind::Unsupported.into()),
        };
        let mut packed = Vec::new();
        reader.read_to_end(&mut packed).map(|_| packed)
    }
}
