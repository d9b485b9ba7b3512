//! TPM2_MakeCredential, in software: a secret that only one TPM can read, and that it
//! gives up only if it also holds a key of a given name. TPM 2.0 Part 1, section 24.

use openssl::bn::{BigNum, BigNumContext};
use openssl::derive::Deriver;
use openssl::ec::EcKey;
use openssl::hash::MessageDigest;
use openssl::pkey::PKey;
use openssl::pkey_ctx::PkeyCtx;
use openssl::rsa::Padding;
use openssl::sign::Signer;
use openssl::symm::{Cipher, encrypt};
use zeroize::Zeroizing;

use super::wire::sized;
use super::{Hash, Public, TpmError};
use crate::base::secret::Secret;

/// How tpm2-tools begins a credential file: a magic number, and version 1.
pub(super) const HEADER: [u8; 8] = [0xBA, 0xDC, 0xC0, 0xDE, 0, 0, 0, 1];
const IDENTITY: &[u8] = b"IDENTITY\0";

/// A credential file that `endorsement`'s TPM opens for `key`. `secret` is at most 32 bytes.
pub fn make(endorsement: &Public, key: &Public, secret: &[u8]) -> Result<Vec<u8>, TpmError> {
    let cipher = match endorsement.aes_bits {
        Some(128) => Cipher::aes_128_cfb128(),
        Some(256) => Cipher::aes_256_cfb128(),
        _ => {
            let cause = "it must use AES-128 or AES-256, in CFB mode".into();
            return Err(TpmError::UnfitKey { role: "endorsement key", cause });
        }
    };
    let (seed, sent_seed) = match endorsement.x() {
        Some(x) => agree_on_seed(endorsement, x)?,
        None => wrap_seed(endorsement)?,
    };
    let (hash, name) = (endorsement.name_hash, key.name());
    let storage_key = kdf_a(hash, &seed, b"STORAGE\0", &name, cipher.key_len())?;
    let hidden =
        encrypt(cipher, storage_key.expose(), Some(&[0; 16]), &Zeroizing::new(sized(secret)))?;
    let integrity_key = kdf_a(hash, &seed, b"INTEGRITY\0", &[], hash.size())?;
    let mac = hmac(hash.message_digest(), integrity_key.expose(), &[&hidden, &name])?;
    Ok([HEADER.into(), sized(&[sized(&mac), hidden].concat()), sized(&sent_seed)].concat())
}

/// How Keylime's agents show that they have read `secret`: its base64 text keys a MAC of their id.
pub fn auth_tag(secret: &[u8], id: &str) -> Result<String, TpmError> {
    let key = Zeroizing::new(openssl::base64::encode_block(secret));
    Ok(hex::encode(hmac(MessageDigest::sha384(), key.as_bytes(), &[id.as_bytes()])?))
}

fn wrap_seed(endorsement: &Public) -> Result<(Secret, Vec<u8>), TpmError> {
    let hash = endorsement.name_hash;
    let (mut seed, mut wrapped) = (Secret::zeroed(hash.size()), Vec::new());
    openssl::rand::rand_priv_bytes(seed.expose_mut())?;
    let key = endorsement.key()?;
    let mut rsa = PkeyCtx::new(&key)?;
    rsa.encrypt_init()?;
    rsa.set_rsa_padding(Padding::PKCS1_OAEP)?;
    rsa.set_rsa_oaep_md(hash.md())?;
    rsa.set_rsa_mgf1_md(hash.md())?;
    rsa.set_rsa_oaep_label(IDENTITY)?;
    rsa.encrypt_to_vec(seed.expose(), &mut wrapped)?;
    Ok((seed, wrapped))
}

/// One-pass ECDH, then KDFe, of which a seed needs just one round.
fn agree_on_seed(endorsement: &Public, their_x: &[u8]) -> Result<(Secret, Vec<u8>), TpmError> {
    let theirs = endorsement.key()?;
    let ours = EcKey::generate(theirs.ec_key()?.group())?;
    let (mut x, mut y, mut scratch) = (BigNum::new()?, BigNum::new()?, BigNumContext::new()?);
    ours.public_key().affine_coordinates(ours.group(), &mut x, &mut y, &mut scratch)?;
    let width = ours.group().degree().div_ceil(8).cast_signed();
    let (x, y) = (x.to_vec_padded(width)?, y.to_vec_padded(width)?);

    let ours = PKey::from_ec_key(ours)?;
    let mut deriver = Deriver::new(&ours)?;
    deriver.set_peer(&theirs)?;
    let shared = Secret::from(deriver.derive_to_vec()?);
    let input =
        Secret::from([&1_u32.to_be_bytes(), shared.expose(), IDENTITY, &x, their_x].concat());
    Ok((endorsement.name_hash.of(input.expose()).into(), [sized(&x), sized(&y)].concat()))
}

/// NIST SP 800-108 in counter mode. No key here is longer than a digest, so one round serves.
fn kdf_a(
    hash: Hash,
    seed: &Secret,
    label: &[u8],
    context: &[u8],
    len: usize,
) -> Result<Secret, TpmError> {
    let (round, bits) = (1_u32.to_be_bytes(), (len as u32 * 8).to_be_bytes());
    let mut key =
        Secret::from(hmac(hash.message_digest(), seed.expose(), &[&round, label, context, &bits])?);
    key.truncate(len);
    Ok(key)
}

fn hmac(digest: MessageDigest, key: &[u8], parts: &[&[u8]]) -> Result<Vec<u8>, TpmError> {
    let key = PKey::hmac(key)?;
    let mut signer = Signer::new(digest, &key)?;
    parts.iter().try_for_each(|part| signer.update(part))?;
    Ok(signer.sign_to_vec()?)
}
