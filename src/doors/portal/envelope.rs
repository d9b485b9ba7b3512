//! The ticket's wrapping: base64 of AES-128-CBC, with a zero IV, over HMAC-SHA256 and the JSON.
//!
//! The MAC is inside the encryption, so the padding must be read before anything is known to
//! be genuine. Opening therefore does the same work for any padding, and has one way to fail.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hmac::{Hmac, KeyInit, Mac};
use openssl::error::ErrorStack;
use openssl::symm::{Cipher, Crypter, Mode};
use sha2::Sha256;
use subtle::{Choice, ConditionallySelectable, ConstantTimeEq};

use crate::base::secret::Secret;
use crate::config::TicketKey;

const BLOCK: usize = 16;
const MAC_BYTES: usize = 32;
const IV: [u8; BLOCK] = [0; BLOCK];
/// Room for a hundred connections.
pub const MAX_JSON_BYTES: usize = 12 << 10;
/// As `openssl base64` wraps.
const COLUMNS: usize = 64;

pub struct Opened {
    /// The same for every spelling of one ticket.
    pub mac: [u8; MAC_BYTES],
    pub json: Secret,
}

#[derive(Debug, thiserror::Error)]
pub enum SealError {
    #[error("a ticket may hold at most {MAX_JSON_BYTES} bytes of JSON")]
    TooLarge,
    #[error(transparent)]
    OpenSsl(#[from] ErrorStack),
}

/// As a line of hex digits.
pub fn new_key() -> Result<Secret, ErrorStack> {
    let mut key = Secret::zeroed(TicketKey::BYTES);
    openssl::rand::rand_priv_bytes(key.expose_mut())?;
    let mut line = Secret::from(hex::encode(key.expose()));
    line.push(b"\n");
    Ok(line)
}

pub fn seal(key: &TicketKey, json: &[u8]) -> Result<String, SealError> {
    if json.len() > MAX_JSON_BYTES {
        return Err(SealError::TooLarge);
    }
    let mac = hmac(key).chain_update(json).finalize().into_bytes();
    let plain = Secret::from([mac.as_slice(), json].concat());
    let sealed =
        openssl::symm::encrypt(Cipher::aes_128_cbc(), key.expose(), Some(&IV), plain.expose())?;
    Ok(sealed.chunks(COLUMNS / 4 * 3).map(|line| STANDARD.encode(line) + "\n").collect())
}

/// What cannot be a ticket under any key becomes zeros, which cost as much to refuse.
pub fn ciphertext(data: &[u8]) -> Vec<u8> {
    let digits: Vec<u8> = data.iter().copied().filter(|byte| !byte.is_ascii_whitespace()).collect();
    let sizes = MAC_BYTES + BLOCK..=MAC_BYTES + MAX_JSON_BYTES + BLOCK;
    let fits = |bytes: &Vec<u8>| bytes.len().is_multiple_of(BLOCK) && sizes.contains(&bytes.len());
    let zeros = (digits.len() / 4 * 3).next_multiple_of(BLOCK).clamp(*sizes.start(), *sizes.end());
    STANDARD.decode(digits).ok().filter(fits).unwrap_or_else(|| vec![0; zeros])
}

pub fn open(key: &TicketKey, ciphertext: &[u8]) -> Option<Opened> {
    let plain = decrypt(key, ciphertext).ok()?;
    let (mac, padded) = plain.expose().split_first_chunk::<MAC_BYTES>()?;
    let (head, last_block) = padded.split_last_chunk::<BLOCK>()?;
    let so_far = hmac(key).chain_update(head);
    let mut padding = 0;
    for candidate in 1..=BLOCK as u8 {
        let (text, filler) = last_block.split_at(BLOCK - usize::from(candidate));
        let is_padded =
            filler.iter().fold(Choice::from(1), |all, byte| all & byte.ct_eq(&candidate));
        let expected = so_far.clone().chain_update(text).finalize().into_bytes();
        padding.conditional_assign(&candidate, is_padded & expected.as_slice().ct_eq(mac));
    }
    let json = padded.get(..padded.len() - usize::from(padding))?;
    (padding != 0).then(|| Opened { mac: *mac, json: json.into() })
}

fn decrypt(key: &TicketKey, ciphertext: &[u8]) -> Result<Secret, ErrorStack> {
    let mut cipher = Crypter::new(Cipher::aes_128_cbc(), Mode::Decrypt, key.expose(), Some(&IV))?;
    cipher.pad(false);
    let mut plain = Secret::zeroed(ciphertext.len() + BLOCK);
    let length = cipher.update(ciphertext, plain.expose_mut())?;
    plain.truncate(length);
    Ok(plain)
}

/// HMAC pads a short key with zeros. Doing so here leaves no length to refuse.
fn hmac(key: &TicketKey) -> Hmac<Sha256> {
    let mut block = zeroize::Zeroizing::new([0; 64]);
    block.iter_mut().zip(key.expose()).for_each(|(place, byte)| *place = *byte);
    Hmac::new((&*block).into())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn key(digit: u8) -> TicketKey {
        TicketKey::from_hex(&[digit; 32]).unwrap()
    }

    #[test]
    fn a_genuine_mac_does_not_excuse_bad_padding() {
        let opens = |padding: &[u8]| {
            let json = b"thirteen byte";
            let plain = [
                hmac(&key(b'1')).chain_update(json).finalize().into_bytes().as_slice(),
                json,
                padding,
            ]
            .concat();
            let sealed = openssl::symm::encrypt(
                Cipher::aes_128_cbc(),
                key(b'1').expose(),
                Some(&IV),
                &plain,
            )
            .unwrap();
            open(&key(b'1'), &sealed[..plain.len()]).is_some()
        };
        assert_eq!(
            [[3, 3, 3], [0, 3, 3], [0, 0, 3], [0, 0, 0]].map(|padding| opens(&padding)),
            [true, false, false, false]
        );
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn only_the_unchanged_ticket_opens_and_only_with_its_key(json: Vec<u8>, place: usize, bit in 0..8_u8) {
            let mut sealed = ciphertext(seal(&key(b'1'), &json).unwrap().as_bytes());
            prop_assert_eq!(open(&key(b'1'), &sealed).unwrap().json, json.into());
            prop_assert!(open(&key(b'2'), &sealed).is_none());
            let place = place % sealed.len();
            sealed[place] ^= 1 << bit;
            prop_assert!(open(&key(b'1'), &sealed).is_none());
        }
    }
}
