//! Ed25519 keys, and the two headers of a signed request.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use openssl::error::ErrorStack;
use openssl::pkey::{Id, PKey, Private};
use openssl::sign::{Signer, Verifier};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use uuid::Uuid;
use zeroize::Zeroizing;

use crate::base::clock::Timestamp;
use crate::doors::enrolled::{HostError, parse_uuid};
use crate::pki;

pub const DEVICE_HEADER: &str = "X-RD-Device-Id";
pub const SIGNATURE_HEADER: &str = "X-RD-Signature";

/// The field's prime, 2^255 - 19. This and the values below are big-endian.
const PRIME: &str = "7fffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffed";
/// The y of each point whose order divides 8. Anybody can sign for those, and OpenSSL takes them.
const SMALL_ORDER: [&str; 5] = [
    "0000000000000000000000000000000000000000000000000000000000000000",
    "0000000000000000000000000000000000000000000000000000000000000001",
    "05fc536d880238b13933c6d305acdfd5f098eff289f4c345b027b2c28f95e826",
    "7a03ac9277fdc74ec6cc392cfa53202a0f67100d760b3cba4fd84d3d706a17c7",
    "7fffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffec",
];

/// Only the one spelling: the standard alphabet, padded, with no stray bits.
pub(super) fn decode<const N: usize>(text: &str) -> Option<[u8; N]> {
    STANDARD.decode(text).ok()?.try_into().ok()
}

/// Holds its base64.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PublicKey(String);

impl PublicKey {
    pub(super) fn parse(text: &str) -> Result<Self, HostError> {
        let mut y: [u8; 32] =
            decode(text).ok_or_else(|| HostError::malformed("pk must be 32 bytes in base64"))?;
        y.reverse();
        y[0] &= 0x7f;
        let y = hex::encode(y);
        if y.as_str() >= PRIME || SMALL_ORDER.contains(&y.as_str()) {
            return Err(HostError::malformed("pk is of small order, or is not canonical"));
        }
        Ok(Self(text.into()))
    }

    pub fn text(&self) -> &str {
        &self.0
    }

    pub fn verifies(&self, message: &[u8], signature: &[u8; 64]) -> bool {
        let verify = |bytes: [u8; 32]| {
            let key = PKey::public_key_from_raw_bytes(&bytes, Id::ED25519)?;
            Verifier::new_without_digest(&key)?.verify_oneshot(signature, message)
        };
        let verdict = decode(&self.0).map(verify);
        pki::clear_openssl_errors();
        matches!(verdict, Some(Ok(true)))
    }
}

/// Holds its seed.
#[derive(Clone, Serialize, Deserialize)]
pub struct SigningKey(Zeroizing<[u8; 32]>);

impl SigningKey {
    pub fn random() -> Result<Self, ErrorStack> {
        let mut seed = Zeroizing::new([0; 32]);
        openssl::rand::rand_priv_bytes(&mut *seed).map(|()| Self(seed))
    }

    pub fn public(&self) -> Result<PublicKey, ErrorStack> {
        Ok(PublicKey(STANDARD.encode(self.openssl()?.raw_public_key()?)))
    }

    /// In base64.
    pub fn sign(&self, message: &[u8]) -> Result<String, ErrorStack> {
        let key = self.openssl()?;
        Ok(STANDARD.encode(Signer::new_without_digest(&key)?.sign_oneshot_to_vec(message)?))
    }

    /// The value of [`SIGNATURE_HEADER`] for a POST.
    pub fn header(&self, path: &str, time: Timestamp, body: &[u8]) -> Result<String, ErrorStack> {
        Ok(format!("v1.{}.{}", time.0, self.sign(&signed_message(path, time, body))?))
    }

    fn openssl(&self) -> Result<PKey<Private>, ErrorStack> {
        PKey::private_key_from_raw_bytes(&*self.0, Id::ED25519)
    }
}

/// Every signed route is a POST.
pub fn signed_message(path: &str, time: Timestamp, body: &[u8]) -> Vec<u8> {
    let mut message = format!("rd-api-v1\nPOST\n{path}\n{}\n", time.0).into_bytes();
    message.extend(Sha256::digest(body));
    message
}

/// What the two headers claim.
pub struct Envelope {
    pub device: Uuid,
    pub time: Timestamp,
    pub signature: [u8; 64],
}

impl Envelope {
    /// `None` if neither header is there.
    pub fn parse(device: Option<&str>, signature: Option<&str>) -> Result<Option<Self>, HostError> {
        let read = |device, value: &str| {
            let (digits, signature) = value.strip_prefix("v1.")?.split_once('.')?;
            let seconds =
                digits.parse::<i64>().ok().filter(|seconds| seconds.to_string() == digits)?;
            let (device, signature) = (parse_uuid(device)?, decode(signature)?);
            Some(Self { device, time: Timestamp(seconds), signature })
        };
        match (device, signature) {
            (None, None) => Ok(None),
            (Some(device), Some(signature)) => read(device, signature)
                .map(Some)
                .ok_or(HostError::Unproven("a header of the signature is malformed")),
            _ => Err(HostError::Unproven("only one of the signature's two headers is there")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn signing_gives_the_documented_vector() {
        let key = SigningKey(std::array::from_fn(|index| index as u8).into());
        let header =
            key.header("/api/heartbeat", Timestamp(1_700_000_000), br#"{"id":"123456789"}"#);
        assert_eq!(
            header.unwrap(),
            "v1.1700000000.ORUSofC5s5WyZpTZShLfzkrDHLn3QeRHzSqGMKD7w1za9SGLXZyI0mdD7zAQCzAJEZtVNjbHV6hn/j2jy3DNAA=="
        );
    }

    #[test]
    fn each_key_that_anybody_can_sign_for_is_refused() {
        let encoded = |y: &str, sign: u8| {
            let mut bytes = hex::decode(y).unwrap();
            bytes[0] |= sign;
            bytes.reverse();
            STANDARD.encode(bytes)
        };
        // R is the neutral point, and S is zero.
        let forgery = std::array::from_fn(|index| u8::from(index == 0));
        for y in SMALL_ORDER.into_iter().chain([PRIME]) {
            let unchecked = PublicKey(encoded(y, 0));
            assert!((0..=255).any(|message| unchecked.verifies(&[message], &forgery)), "{y}");
            assert!([0, 0x80].iter().all(|sign| PublicKey::parse(&encoded(y, *sign)).is_err()));
        }
        PublicKey::parse(SigningKey::random().unwrap().public().unwrap().text()).unwrap();
    }
}
