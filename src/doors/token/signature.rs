//! OpenSSL as the JWT crate's verifier, so that one library checks every signature in the server.

use jsonwebtoken::crypto::{CryptoProvider, JwtVerifier, KeyUtils};
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{Algorithm, DecodingKey, DecodingKeyKind, signature};
use openssl::bn::{BigNum, BigNumContext};
use openssl::ec::{EcGroup, EcKey, EcPoint};
use openssl::ecdsa::EcdsaSig;
use openssl::hash::{MessageDigest, hash};
use openssl::nid::Nid;
use openssl::pkey::{PKey, Public};
use openssl::rsa::{Padding, Rsa};
use openssl::sign::{RsaPssSaltlen, Verifier};

use crate::pki::keys::cost::MAX_RSA_BITS;
use crate::pki::keys::key::RSA_BITS;

static OPENSSL: CryptoProvider = CryptoProvider {
    signer_factory: |_, _| Err(ErrorKind::UnsupportedAlgorithm.into()),
    verifier_factory: |algorithm, key| {
        Ok(Box::new(Key::new(*algorithm, key).ok_or(ErrorKind::InvalidKeyFormat)?))
    },
    key_utils: KeyUtils::new_unimplemented(),
};

pub(super) fn use_openssl() {
    // It fails only where it has been done before.
    let _ = OPENSSL.install_default();
}

struct Key {
    algorithm: Algorithm,
    digest: MessageDigest,
    kind: Kind,
}

enum Kind {
    Rsa { key: PKey<Public>, is_pss: bool },
    Ec(EcKey<Public>),
}

impl Key {
    fn new(algorithm: Algorithm, key: &DecodingKey) -> Option<Self> {
        use Algorithm::*;
        let digest = match algorithm {
            RS256 | PS256 | ES256 => MessageDigest::sha256(),
            RS384 | PS384 | ES384 => MessageDigest::sha384(),
            RS512 | PS512 => MessageDigest::sha512(),
            _ => return None,
        };
        let kind = match (algorithm, key.kind()) {
            (ES256, DecodingKeyKind::SecretOrDer(point)) => on_curve(Nid::X9_62_PRIME256V1, point)?,
            (ES384, DecodingKeyKind::SecretOrDer(point)) => on_curve(Nid::SECP384R1, point)?,
            (ES256 | ES384, _) | (_, DecodingKeyKind::SecretOrDer(_)) => return None,
            (_, DecodingKeyKind::RsaModulusExponent { n, e }) => {
                let (n, e) = (BigNum::from_slice(n).ok()?, BigNum::from_slice(e).ok()?);
                let is_sound = (RSA_BITS..=MAX_RSA_BITS).contains(&n.num_bits().cast_unsigned())
                    && (2..=64).contains(&e.num_bits());
                let key = Rsa::from_public_components(n, e).and_then(PKey::from_rsa);
                Kind::Rsa {
                    key: key.ok().filter(|_| is_sound)?,
                    is_pss: matches!(algorithm, PS256 | PS384 | PS512),
                }
            }
        };
        Some(Self { algorithm, digest, kind })
    }

    fn has_signed(
        &self,
        message: &[u8],
        signature: &[u8],
    ) -> Result<bool, openssl::error::ErrorStack> {
        match &self.kind {
            Kind::Rsa { key, is_pss } => {
                let mut verifier = Verifier::new(self.digest, key)?;
                if *is_pss {
                    verifier.set_rsa_padding(Padding::PKCS1_PSS)?;
                    verifier.set_rsa_pss_saltlen(RsaPssSaltlen::DIGEST_LENGTH)?;
                }
                verifier.verify_oneshot(signature, message)
            }
            // JWS has the two numbers side by side, each as long as the curve's digest.
            Kind::Ec(_) if signature.len() != 2 * self.digest.size() => Ok(false),
            Kind::Ec(key) => {
                let (r, s) = signature.split_at(self.digest.size());
                EcdsaSig::from_private_components(BigNum::from_slice(r)?, BigNum::from_slice(s)?)?
                    .verify(&hash(self.digest, message)?, key)
            }
        }
    }
}

/// OpenSSL refuses a point that is not on the curve.
fn on_curve(curve: Nid, point: &[u8]) -> Option<Kind> {
    let (group, mut scratch) = (EcGroup::from_curve_name(curve).ok()?, BigNumContext::new().ok()?);
    let point = EcPoint::from_bytes(&group, point, &mut scratch).ok()?;
    EcKey::from_public_key(&group, &point).ok().map(Kind::Ec)
}

impl signature::Verifier<Vec<u8>> for Key {
    fn verify(&self, message: &[u8], signature: &Vec<u8>) -> Result<(), signature::Error> {
        match self.has_signed(message, signature) {
            Ok(true) => Ok(()),
            Ok(false) | Err(_) => Err(signature::Error::new()),
        }
    }
}

impl JwtVerifier for Key {
    fn algorithm(&self) -> Algorithm {
        self.algorithm
    }
}
