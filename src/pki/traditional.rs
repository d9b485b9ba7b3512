//! OpenSSL's traditional encryption of a PEM block, which a `DEK-Info: CIPHER,IV` header describes.

use openssl::asn1::Asn1Object;
use openssl::hash::MessageDigest;
use openssl::pkcs5::bytes_to_key;
use openssl::symm::{Cipher, Mode};

use super::pkcs8::run_cipher;
use crate::secret::Secret;

/// The salt is the start of the IV.
const SALT_BYTES: usize = 8;

pub(super) fn decrypt(header: &[u8], passphrase: &Secret, ciphertext: &[u8]) -> Option<Secret> {
    // The binding panics on a NUL.
    let header = str::from_utf8(header).ok().filter(|header| !header.contains('\0'))?;
    let (name, iv) = header.strip_prefix("DEK-Info:")?.split_once(',')?;
    let cipher = Asn1Object::from_str(&name.trim().to_ascii_uppercase()).ok()?;
    let cipher = Cipher::from_nid(cipher.nid())?;
    let iv = hex::decode(iv).ok().filter(|iv| Some(iv.len()) == cipher.iv_len())?;
    let salt = iv.get(..SALT_BYTES)?;
    let derived = bytes_to_key(cipher, MessageDigest::md5(), passphrase.expose(), Some(salt), 1);
    run_cipher(cipher, Mode::Decrypt, &derived.ok()?.key.into(), &iv, ciphertext).ok()
}
