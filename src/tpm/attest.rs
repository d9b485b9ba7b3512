//! What a TPM signs: a quote of its PCRs, or a certificate for one of its keys.

use openssl::bn::BigNum;
use openssl::ecdsa::EcdsaSig;
use openssl::pkey::Id;
use openssl::rsa::Padding;
use openssl::sign::{RsaPssSaltlen, Verifier};
use serde::{Deserialize, Serialize};

use super::pcrs::{self, Selection};
use super::public::alg;
use super::wire::Reader;
use super::{Hash, Pcrs, Public, TpmError};
use crate::pki;

/// A restricted key signs what begins so only if the TPM itself wrote it.
const GENERATED: u32 = 0xFF54_4347;
const CERTIFY: u16 = 0x8017;
const QUOTE: u16 = 0x8018;

/// Tells one boot from the next, and one waking from sleep from the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(test, derive(Default))]
pub struct Boot {
    resets: u32,
    restarts: u32,
}

/// A TPMS_ATTEST whose signature has not been checked.
pub struct Attest<'a> {
    message: &'a [u8],
    pub nonce: &'a [u8],
    boot: Boot,
    subject: Subject<'a>,
}

enum Subject<'a> {
    Key { name: &'a [u8] },
    Pcrs { selection: Selection, digest: &'a [u8] },
}

/// Only [`Attest::verify`] makes one.
pub struct Signed<'a> {
    attest: Attest<'a>,
    hash: Hash,
}

impl<'a> Attest<'a> {
    pub fn parse(message: &'a [u8]) -> Result<Self, TpmError> {
        let mut fields = Reader::new("attestation", message);
        if fields.u32()? != GENERATED {
            return Err(fields.fault("it lacks the mark of what a TPM generates"));
        }
        let kind = fields.u16()?;
        let (_signer, nonce) = (fields.sized()?, fields.sized()?);
        let _clock = fields.bytes(8)?;
        let boot = Boot { resets: fields.u32()?, restarts: fields.u32()? };
        let _safe_and_firmware = fields.bytes(9)?;
        let subject = match kind {
            CERTIFY => {
                let (name, _qualified) = (fields.sized()?, fields.sized()?);
                Subject::Key { name }
            }
            QUOTE => {
                Subject::Pcrs { selection: Selection::read(&mut fields)?, digest: fields.sized()? }
            }
            _ => return Err(fields.fault("it is neither a quote nor a key's certification")),
        };
        fields.finish()?;
        Ok(Self { message, nonce, boot, subject })
    }

    /// `signature` is a TPMT_SIGNATURE.
    pub fn verify(self, signature: &[u8], signer: &Public) -> Result<Signed<'a>, TpmError> {
        let mut fields = Reader::new("signature", signature);
        let scheme = fields.u16()?;
        let hash = Hash::from_id(fields.u16()?)
            .ok_or_else(|| fields.fault("its hash must be SHA-256, -384 or -512"))?;
        let key = signer.key()?;
        let mut verifier = Verifier::new(hash.message_digest(), &key)?;
        let value = match (scheme, key.id()) {
            (alg::RSASSA, Id::RSA) => fields.sized()?.to_vec(),
            (alg::RSAPSS, Id::RSA) => {
                verifier.set_rsa_padding(Padding::PKCS1_PSS)?;
                // When verifying, this takes a salt of any length. TPMs differ in it.
                verifier.set_rsa_pss_saltlen(RsaPssSaltlen::MAXIMUM_LENGTH)?;
                fields.sized()?.to_vec()
            }
            (alg::ECDSA, Id::EC) => {
                let r = BigNum::from_slice(fields.sized()?)?;
                let s = BigNum::from_slice(fields.sized()?)?;
                EcdsaSig::from_private_components(r, s)?.to_der()?
            }
            _ => return Err(TpmError::BadSignature),
        };
        fields.finish()?;
        if !verifier.verify_oneshot(&value, self.message).unwrap_or(false) {
            pki::clear_openssl_errors();
            return Err(TpmError::BadSignature);
        }
        Ok(Signed { attest: self, hash })
    }
}

impl Signed<'_> {
    pub fn nonce(&self) -> &[u8] {
        self.attest.nonce
    }

    pub fn boot(&self) -> Boot {
        self.attest.boot
    }

    /// Whether the TPM says that it holds `key`.
    pub fn certifies(&self, key: &Public) -> bool {
        matches!(self.attest.subject, Subject::Key { name } if name == key.name())
    }

    /// The quoted values. `dump` is unsigned, so it supplies only the values themselves:
    /// which PCRs they are comes from the quote.
    pub fn pcrs(&self, dump: &[u8], bank: Hash) -> Result<Pcrs, TpmError> {
        let Subject::Pcrs { selection, digest } = &self.attest.subject else {
            return Err(TpmError::malformed("attestation", "it is not a quote"));
        };
        let values = pcrs::values_in_dump(dump)?;
        if self.hash.of(&values.concat()) != *digest {
            return Err(TpmError::OtherPcrs);
        }
        selection.label(&values, bank).ok_or(TpmError::OtherPcrs)
    }
}
