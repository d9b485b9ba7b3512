//! OpenSSL's traditional encryption of a PEM block, which a `DEK-Info: CIPHER,IV` header describes.

use openssl::hash::MessageDigest;
use openssl::pkcs5::bytes_to_key;
use openssl::symm::{Cipher, Mode};

use super::pkcs8::run_cipher;
use crate::base::secret::Secret;
use crate::base::text::Text;
use crate::pki::PkiError;

/// The salt is the start of the IV.
const SALT_BYTES: usize = 8;

pub(super) fn check_header(header: &[u8]) -> Result<(), PkiError> {
    let name = header.split(|byte| *byte == b',').next().unwrap_or_default();
    read(header).map(drop).ok_or_else(|| PkiError::UnsupportedCipher(Text::from(name).to_string()))
}

/// The cipher and the IV.
fn read(header: &[u8]) -> Option<(Cipher, Vec<u8>)> {
    // The binding panics on a NUL.
    let header = str::from_utf8(header).ok().filter(|header| !header.contains('\0'))?;
    let (name, iv) = header.strip_prefix("DEK-Info:")?.split_once(',')?;
    let cipher = openssl::cipher::Cipher::fetch(None, name.trim(), None).ok()?;
    let cipher = Cipher::from_nid(cipher.nid())?;
    let iv = hex::decode(iv).ok().filter(|iv| Some(iv.len()) == cipher.iv_len())?;
    (iv.len() >= SALT_BYTES).then_some((cipher, iv))
}

pub(super) fn decrypt(header: &[u8], passphrase: &Secret, ciphertext: &[u8]) -> Option<Secret> {
    let (cipher, iv) = read(header)?;
    let salt = iv.get(..SALT_BYTES)?;
    let derived = bytes_to_key(cipher, MessageDigest::md5(), passphrase.expose(), Some(salt), 1);
    run_cipher(cipher, Mode::Decrypt, &derived.ok()?.key.into(), &iv, ciphertext).ok()
}
