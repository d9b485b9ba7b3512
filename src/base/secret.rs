//! Bytes that are wiped when dropped and never printed.

use std::fmt;

use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

/// A passphrase, a private key, or a buffer that may hold one.
///
/// It has no `Display`, and its `Debug` shows nothing, so every use of the
/// contents is a visible call to [`Secret::expose`].
#[derive(Clone, Default)]
pub struct Secret(Zeroizing<Vec<u8>>);

impl Secret {
    /// The contents. Do not log them.
    pub fn expose(&self) -> &[u8] {
        &self.0
    }

    /// Whether there are no contents.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn zeroed(len: usize) -> Self {
        vec![0; len].into()
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn expose_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }

    pub(crate) fn push(&mut self, bytes: &[u8]) {
        let needed = self.0.len() + bytes.len();
        if needed > self.0.capacity() {
            // `Vec` would free its old allocation without wiping it.
            let mut larger = Vec::with_capacity(needed.max(2 * self.0.len()));
            larger.extend_from_slice(&self.0);
            self.0 = Zeroizing::new(larger);
        }
        self.0.extend_from_slice(bytes);
    }

    /// The bytes cut off are wiped on drop, with the rest of the allocation.
    pub(crate) fn truncate(&mut self, len: usize) {
        self.0.truncate(len);
    }

    /// Removes the first `len` bytes, or all if there are fewer, and returns them.
    pub(crate) fn take_front(&mut self, len: usize) -> Self {
        let (front, rest) = self.0.split_at(len.min(self.0.len()));
        let front = front.into();
        *self = rest.into();
        front
    }
}

impl From<Vec<u8>> for Secret {
    fn from(bytes: Vec<u8>) -> Self {
        Self(Zeroizing::new(bytes))
    }
}

impl From<&[u8]> for Secret {
    fn from(bytes: &[u8]) -> Self {
        bytes.to_vec().into()
    }
}

impl From<String> for Secret {
    fn from(text: String) -> Self {
        text.into_bytes().into()
    }
}

impl From<&str> for Secret {
    fn from(text: &str) -> Self {
        text.as_bytes().into()
    }
}

/// Takes the same time wherever two secrets of one length differ.
impl PartialEq for Secret {
    fn eq(&self, other: &Self) -> bool {
        self.expose().ct_eq(other.expose()).into()
    }
}

impl Eq for Secret {}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

/// 256 random bits that stand for a right. Only its hash is stored.
#[derive(Clone)]
pub struct Token(Zeroizing<[u8; 32]>);

impl Token {
    pub fn new() -> Result<Self, openssl::error::ErrorStack> {
        let mut bits = Zeroizing::new([0; 32]);
        openssl::rand::rand_priv_bytes(&mut *bits).map(|()| Self(bits))
    }

    pub fn parse(text: &str) -> Option<Self> {
        let mut bits = Zeroizing::new([0; 32]);
        hex::decode_to_slice(text, &mut *bits).ok().map(|()| Self(bits))
    }

    pub fn text(&self) -> Zeroizing<String> {
        hex::encode_upper(self.expose()).into()
    }

    pub fn expose(&self) -> &[u8; 32] {
        &self.0
    }

    pub fn hash(&self) -> [u8; 32] {
        Sha256::digest(self.expose()).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn debug_shows_neither_contents_nor_length() {
        assert_eq!(format!("{:?}", Secret::from("hunter22")), "Secret(..)");
    }

    #[test]
    fn growing_and_splitting_keep_the_contents() {
        let mut secret = Secret::from("ab");
        secret.push(b"cdef");
        assert_eq!(secret.take_front(4), Secret::from("abcd"));
        assert_eq!(secret.take_front(9), Secret::from("ef"));
        assert!(secret.is_empty());
    }
}
