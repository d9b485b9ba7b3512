//! Signing a certificate with a key that is in a token.
//!
//! OpenSSL builds a certificate only by signing it, so it signs with a placeholder key of the same
//! kind, and the token's signature then takes the place of that one.

use openssl::bn::BigNum;
use openssl::ecdsa::EcdsaSig;
use openssl::hash::{MessageDigest, hash};
use openssl::nid::Nid;
use openssl::pkey::Id;
use yasna::models::ObjectIdentifier;

use crate::base::token::KeyAddress;
use crate::pki::keys::credential::check_signature;
use crate::pki::{Certificate, Chain, PkiError};

/// `draft`, signed by the key of `issuer`'s leaf.
pub(super) fn sign_again(
    draft: &Certificate,
    issuer: &Chain,
    key: &KeyAddress,
    digest: MessageDigest,
) -> Result<Certificate, PkiError> {
    let (body, algorithm, _) = yasna::parse_der(draft.der(), |all| {
        all.read_sequence(|all| {
            Ok((all.next().read_der()?, all.next().read_der()?, all.next().read_der()?))
        })
    })
    .map_err(|error| PkiError::malformed("certificate", error))?;
    let signature = sign(&body, issuer, key, digest)?;
    Certificate::from_der(&yasna::construct_der(|all| {
        all.write_sequence(|all| {
            all.next().write_der(&body);
            all.next().write_der(&algorithm);
            all.next().write_bitvec_bytes(&signature, 8 * signature.len());
        });
    }))
}

/// The signature is verified, so a wrong or faulty key signs nothing that leaves.
pub(super) fn sign(
    message: &[u8],
    issuer: &Chain,
    key: &KeyAddress,
    digest: MessageDigest,
) -> Result<Vec<u8>, PkiError> {
    let hashed = hash(digest, message)?;
    let signature = if issuer.leaf().public_key()?.id() == Id::RSA {
        key.sign(true, &digest_info(digest.type_(), &hashed)?).map_err(PkiError::Token)?
    } else {
        let halves = key.sign(false, &hashed).map_err(PkiError::Token)?;
        let (r, s) = halves.split_at(halves.len() / 2);
        EcdsaSig::from_private_components(BigNum::from_slice(r)?, BigNum::from_slice(s)?)?
            .to_der()?
    };
    let checked = check_signature(issuer, digest, message, &signature);
    crate::pki::clear_openssl_errors();
    checked.map(|()| signature).map_err(|_| PkiError::KeyMismatch(issuer.leaf().subject().clone()))
}

/// RFC 8017, section 9.2.
fn digest_info(digest: Nid, hashed: &[u8]) -> Result<Vec<u8>, PkiError> {
    let sha2 = |number| vec![2, 16, 840, 1, 101, 3, 4, 2, number];
    let oid = match digest {
        Nid::SHA1 => vec![1, 3, 14, 3, 2, 26],
        Nid::SHA256 => sha2(1),
        Nid::SHA384 => sha2(2),
        Nid::SHA512 => sha2(3),
        Nid::SHA224 => sha2(4),
        _ => return Err(PkiError::Token("a token signs with sha256, sha384 or sha512".into())),
    };
    Ok(yasna::encode_der(&((ObjectIdentifier::new(oid), ()), hashed.to_vec())))
}
