//! Refusing costly keys from their DER, before OpenSSL sees them.
//!
//! Merely decoding a key can take seconds: OpenSSL computes a DSA key's public half, and takes
//! square roots in whatever field an EC key describes. What passes here is cheap to decode and to use.

use x509_parser::asn1_rs::{Any, Class, Oid, Tag};
use x509_parser::oid_registry::{
    OID_KEY_TYPE_EC_PUBLIC_KEY, OID_PKCS1_RSAENCRYPTION, OID_PKCS1_RSASSAPSS, OID_SIG_ED448,
    OID_SIG_ED25519,
};

use crate::pki::PkiError;
use crate::pki::der::{elements, sequence};

/// Signing costs the cube of the size, and a stored key's size is its owner's choice.
pub const MAX_RSA_BITS: u32 = 8192;

pub(super) const MIN_EC_BITS: u32 = 256;

pub(super) const OTHER_ALGORITHM: PkiError =
    PkiError::UnsupportedKey("only RSA and EC keys are accepted");

/// As in FIPS 186. Checking a signature takes a step for each bit.
const MAX_EXPONENT_BITS: usize = 256;
/// By how much an RSA prime may pass half of its modulus.
const PRIME_SLACK_BITS: usize = 128;

const UNNAMED_CURVE: PkiError = PkiError::UnsupportedKey("an EC key must name its curve");

/// The outer `None` is DER that cannot be read.
type Checked<T = ()> = Option<Result<T, PkiError>>;

pub(super) enum PrivateForm {
    Pkcs8,
    Rsa,
    Ec,
}

pub(in crate::pki) fn check_certificate(der: &[u8]) -> Checked {
    let fields = elements(sequence(der)?.first()?.data)?;
    let has_version = fields.first()?.class() == Class::ContextSpecific;
    check_public_key(fields.get(5 + usize::from(has_version))?)
}

pub(in crate::pki) fn check_request(der: &[u8]) -> Checked {
    check_public_key(elements(sequence(der)?.first()?.data)?.get(2)?)
}

/// This lets by a few cheap algorithms that only a CA may use.
fn check_public_key(info: &Any<'_>) -> Checked {
    let [algorithm, key] = elements(info.data)?.try_into().ok()?;
    let (algorithm, key) =
        (elements(algorithm.data)?, key.data.get(1..).filter(|_| is_plain(&key))?);
    Some(if is_one_of(&algorithm, &[OID_PKCS1_RSAENCRYPTION, OID_PKCS1_RSASSAPSS]) {
        let [modulus, exponent] = sequence(key)?.try_into().ok()?;
        check_rsa(bits(&modulus), bits(&exponent))
    } else if is_one_of(&algorithm, &[OID_KEY_TYPE_EC_PUBLIC_KEY]) {
        // A compressed point on P-224 takes far longer to decode than any on a larger curve.
        if key.len() * 8 <= MIN_EC_BITS as usize {
            return Some(Err(PkiError::UnsupportedKey("its curve is too weak")));
        }
        check_curve(algorithm.get(1)?)
    } else if is_one_of(&algorithm, &[OID_SIG_ED25519, OID_SIG_ED448]) {
        Ok(())
    } else {
        Err(OTHER_ALGORITHM)
    })
}

/// The form is told from the structure, since a PEM label need not be true.
pub(super) fn check_private_key(der: &[u8]) -> Checked<PrivateForm> {
    let fields = sequence(der)?;
    Some(match fields.get(1)?.tag() {
        Tag::Integer => check_private_rsa(&fields)?.map(|()| PrivateForm::Rsa),
        Tag::OctetString => check_private_ec(&fields)?.map(|()| PrivateForm::Ec),
        Tag::Sequence => check_pkcs8(&fields)?.map(|()| PrivateForm::Pkcs8),
        _ => return None,
    })
}

fn check_pkcs8(fields: &[Any<'_>]) -> Checked {
    let (algorithm, key) =
        (elements(fields.get(1)?.data)?, fields.get(2).filter(|key| is_plain(key))?);
    if is_one_of(&algorithm, &[OID_PKCS1_RSAENCRYPTION]) {
        check_private_rsa(&sequence(key.data)?)
    } else if is_one_of(&algorithm, &[OID_KEY_TYPE_EC_PUBLIC_KEY]) {
        Some(check_curve(algorithm.get(1)?).and(check_private_ec(&sequence(key.data)?)?))
    } else {
        Some(Err(OTHER_ALGORITHM))
    }
}

/// A certificate says nothing of the private numbers, and they set the cost of signing.
fn check_private_rsa(fields: &[Any<'_>]) -> Checked {
    let [_version, modulus, exponent, private, rest @ ..] = fields else {
        return None;
    };
    let (for_two_primes, others) = rest.split_at_checked(5)?;
    let mut for_primes = for_two_primes.to_vec();
    for list in others {
        for prime in elements(list.data)? {
            for_primes.extend(elements(prime.data)?);
        }
    }
    let size = bits(modulus);
    let fits = |number| bits(number) <= size / 2 + PRIME_SLACK_BITS;
    if bits(private) > size || !for_primes.iter().all(fits) {
        return Some(Err(PkiError::UnsupportedKey("its private numbers are too large")));
    }
    Some(check_rsa(size, bits(exponent)))
}

/// Here too there may be a curve, under the tag 0.
fn check_private_ec(fields: &[Any<'_>]) -> Checked {
    match fields.iter().find(|field| field.tag() == Tag(0)) {
        Some(curve) => Some(check_curve(elements(curve.data)?.first()?)),
        None => Some(Ok(())),
    }
}

pub(super) fn check_rsa(modulus_bits: usize, exponent_bits: usize) -> Result<(), PkiError> {
    if modulus_bits > MAX_RSA_BITS as usize {
        Err(PkiError::UnsupportedKey("RSA keys may have at most 8192 bits"))
    } else if exponent_bits > MAX_EXPONENT_BITS {
        Err(PkiError::UnsupportedKey("an RSA exponent may have at most 256 bits"))
    } else {
        Ok(())
    }
}

fn check_curve(curve: &Any<'_>) -> Result<(), PkiError> {
    if curve.tag() == Tag::Oid { Ok(()) } else { Err(UNNAMED_CURVE) }
}

fn is_one_of(algorithm: &[Any<'_>], oids: &[Oid<'_>]) -> bool {
    algorithm.first().is_some_and(|id| oids.iter().any(|oid| oid.as_bytes() == id.data))
}

/// OpenSSL would join the pieces of a constructed string, and so read other bytes than we do.
fn is_plain(string: &Any<'_>) -> bool {
    string.header.is_primitive()
}

fn bits(number: &Any<'_>) -> usize {
    let mut digits = number.data.iter().skip_while(|&&byte| byte == 0);
    digits.next().map_or(0, |first| first.ilog2() as usize + 1 + 8 * digits.count())
}
