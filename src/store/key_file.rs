//! The seal key's file: 64 hex digits, or else a `pkcs11:` URI on one line and, on the next, an
//! IV and the key as that token encrypted it.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::seal::KEY_BYTES;
use super::{SealKey, StoreError};
use crate::base::files::{self, AtPath, FileError};
use crate::base::secret::Secret;
use crate::base::text;
use crate::base::token::KeyAddress;

impl SealKey {
    /// Writes a new key, encrypted by the AES key that `token` names. Never replaces one.
    pub fn create(path: &Path, token: Option<&str>) -> Result<Self, StoreError> {
        let (mut key, mut iv) = (Secret::zeroed(KEY_BYTES), [0; 16]);
        openssl::rand::rand_priv_bytes(key.expose_mut()).map_err(StoreError::unavailable)?;
        let mut text = Secret::zeroed(2 * KEY_BYTES);
        match token {
            None => hex::encode_to_slice(key.expose(), text.expose_mut())
                .map_err(StoreError::unavailable)?,
            Some(uri) => {
                openssl::rand::rand_bytes(&mut iv).map_err(StoreError::unavailable)?;
                let encrypted =
                    address(uri.as_bytes(), path)?.encrypt(iv, &key).map_err(StoreError::Token)?;
                text = format!("{uri}\n{}{}", hex::encode(iv), hex::encode(encrypted)).into();
            }
        }
        text.push(b"\n");
        // A token that can encrypt and not decrypt would lose the store.
        let read_back = Self::parse(text.expose(), path)?;
        files::create_private(path, text.expose())?;
        Ok(read_back)
    }

    pub fn load(path: &Path) -> Result<Self, StoreError> {
        let text = files::read_text(path).map_err(|error| match error.is_not_found() {
            true => StoreError::KeyMissing(path.into()),
            false => error.into(),
        })?;
        let key = Self::parse(text.expose(), path)?;
        if fs::metadata(path).at(path)?.mode() & 0o077 != 0 {
            tracing::warn!(
                "{}: other accounts can read the seal key; run chmod 600 on it",
                path.display()
            );
        }
        Ok(key)
    }

    /// The URI of the token that guards the key in `path`, if one does.
    pub fn token_of(path: &Path) -> Option<String> {
        let file = files::read_text(path).ok()?;
        let uri = text::lines(file.expose()).next().filter(|line| KeyAddress::is_uri(line))?;
        String::from_utf8(uri.trim_ascii().into()).ok()
    }

    /// CBC has no tag, but a changed key has another id, and so opens nothing.
    fn parse(file: &[u8], path: &Path) -> Result<Self, StoreError> {
        let Some((uri, digits)) =
            text::split_once(file, b'\n').filter(|_| KeyAddress::is_uri(file))
        else {
            let mut key = Secret::zeroed(KEY_BYTES);
            hex::decode_to_slice(file.trim_ascii(), key.expose_mut()).map_err(|_| {
                FileError::invalid(path, "a seal key must be exactly 64 hex digits")
            })?;
            return Self::derive(&key);
        };
        let bytes = hex::decode(digits.trim_ascii()).unwrap_or_default();
        let parts = bytes.split_first_chunk().filter(|(_, encrypted)| encrypted.len() == KEY_BYTES);
        let (iv, encrypted) = parts.ok_or_else(|| {
            FileError::invalid(path, "its second line must be exactly 96 hex digits")
        })?;
        Self::derive(
            &address(uri.trim_ascii(), path)?.decrypt(*iv, encrypted).map_err(StoreError::Token)?,
        )
    }
}

fn address(uri: &[u8], path: &Path) -> Result<KeyAddress, FileError> {
    KeyAddress::parse(uri, path).map_err(|cause| FileError::invalid(path, cause))
}
