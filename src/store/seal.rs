//! The seal: what turns a named value into an opaque row, and back.
//!
//! HKDF-SHA256 derives separate keys from the seal key. A row's key is its
//! table and two HMACs of its name, so the database can group one user's rows
//! without learning who that is. A row is:
//!
//! ```text
//! format (1) | nonce (24) | n (2, big-endian) | sealed name (n) | sealed value
//! ```
//!
//! Both parts are XChaCha20-Poly1305, whose nonce is long enough to be random,
//! with the format and the row's key as associated data, so that a row copied
//! to another name does not open. The name is sealed apart so that a damaged
//! row can still be named.

use chacha20poly1305::aead::{Aead, Payload};
use chacha20poly1305::{KeyInit, XChaCha20Poly1305};
use hkdf::Hkdf;
use hmac::{Hmac, Mac};
use sha2::Sha256;
use zeroize::Zeroizing;

use super::StoreError;
use super::backend::RowKey;
use crate::base::secret::Secret;

pub(super) const FORMAT: u8 = 1;
pub(super) const KEY_BYTES: usize = 32;
const ID_BYTES: usize = 8;
const NONCE_BYTES: usize = 24;
const HMAC_BYTES: usize = 16;

/// Where a value is filed. The members of a group can be listed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RowName {
    pub table: u8,
    pub group: Vec<u8>,
    pub member: Vec<u8>,
}

impl RowName {
    /// The group's length comes first, so that `a-b` is never `a` with `b`.
    fn encode(&self) -> Vec<u8> {
        [&(self.group.len() as u32).to_be_bytes()[..], &self.group, &self.member].concat()
    }

    fn decode(table: u8, bytes: &[u8]) -> Option<Self> {
        let (length, rest) = bytes.split_first_chunk()?;
        let (group, member) = rest.split_at_checked(u32::from_be_bytes(*length) as usize)?;
        Some(Self { table, group: group.into(), member: member.into() })
    }
}

pub struct SealKey {
    id: String,
    groups: Hmac<Sha256>,
    members: Hmac<Sha256>,
    backups: Hmac<Sha256>,
    names: XChaCha20Poly1305,
    values: XChaCha20Poly1305,
}

impl SealKey {
    pub(super) fn derive(key: &Secret) -> Result<Self, StoreError> {
        let source = Hkdf::<Sha256>::new(None, key.expose());
        let subkey = |purpose: &str| {
            let mut subkey = Zeroizing::new([0; KEY_BYTES]);
            let expanded =
                source.expand_multi_info(&[b"procura seal 1 ", purpose.as_bytes()], &mut *subkey);
            expanded.map(|()| subkey).map_err(StoreError::unavailable)
        };
        let hmac =
            |purpose| Hmac::new_from_slice(&*subkey(purpose)?).map_err(StoreError::unavailable);
        let cipher = |purpose| {
            XChaCha20Poly1305::new_from_slice(&*subkey(purpose)?).map_err(StoreError::unavailable)
        };
        Ok(Self {
            id: hex::encode(subkey("id")?.split_at(ID_BYTES).0),
            groups: hmac("groups")?,
            members: hmac("members")?,
            backups: hmac("backups")?,
            names: cipher("names")?,
            values: cipher("values")?,
        })
    }

    /// Tells keys apart, and gives nothing of them away.
    pub fn id(&self) -> &str {
        &self.id
    }

    pub(super) fn is_id(text: &str) -> bool {
        hex::decode_to_slice(text, &mut [0; ID_BYTES]).is_ok()
    }

    pub(super) fn backup_tag(&self, digest: &[u8]) -> [u8; 32] {
        self.backups.clone().chain_update(digest).finalize().into_bytes().into()
    }

    pub(super) fn group_prefix(&self, table: u8, group: &[u8]) -> RowKey {
        [table].into_iter().chain(blind(&self.groups, table, group)).collect()
    }

    pub(super) fn row_key(&self, name: &RowName) -> RowKey {
        let mut key = self.group_prefix(name.table, &name.group);
        key.extend(blind(&self.members, name.table, &name.encode()));
        key
    }

    pub(super) fn seal(&self, name: &RowName, value: &[u8]) -> Result<Vec<u8>, StoreError> {
        let mut nonce = [0; NONCE_BYTES];
        openssl::rand::rand_bytes(&mut nonce).map_err(StoreError::unavailable)?;
        let aad = &associated_data(&self.row_key(name));
        let encrypt = |cipher: &XChaCha20Poly1305, msg| {
            cipher.encrypt(&nonce.into(), Payload { msg, aad }).map_err(StoreError::unavailable)
        };
        let plain_name = name.encode();
        let (name, value) = (encrypt(&self.names, &plain_name)?, encrypt(&self.values, value)?);
        let length = u16::try_from(name.len()).map_err(StoreError::unavailable)?;
        Ok([&[FORMAT][..], &nonce, &length.to_be_bytes(), &name, &value].concat())
    }

    /// The row's name and value, each `None` if it is damaged.
    pub(super) fn open(&self, key: &[u8], row: &[u8]) -> (Option<RowName>, Option<Secret>) {
        let parts = || {
            let (nonce, rest) = row.strip_prefix(&[FORMAT])?.split_first_chunk::<NONCE_BYTES>()?;
            let (length, rest) = rest.split_first_chunk()?;
            Some((*key.first()?, nonce, rest.split_at_checked(u16::from_be_bytes(*length).into())?))
        };
        let Some((table, nonce, (name, value))) = parts() else {
            return (None, None);
        };
        let aad = &associated_data(key);
        let decrypt = |cipher: &XChaCha20Poly1305, msg| {
            cipher.decrypt(nonce.into(), Payload { msg, aad }).ok()
        };
        let name = decrypt(&self.names, name).and_then(|name| RowName::decode(table, &name));
        (name, decrypt(&self.values, value).map(Secret::from))
    }
}

fn blind(key: &Hmac<Sha256>, table: u8, text: &[u8]) -> impl Iterator<Item = u8> + use<> {
    key.clone()
        .chain_update([table])
        .chain_update(text)
        .finalize()
        .into_bytes()
        .into_iter()
        .take(HMAC_BYTES)
}

fn associated_data(key: &[u8]) -> Vec<u8> {
    [&[FORMAT], key].concat()
}
