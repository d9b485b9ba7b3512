//! Passphrase-encrypted PKCS#8 (RFC 5958), with scrypt as in RFC 7914.
//!
//! OpenSSL's Rust binding cannot write this form, so the envelope is assembled here. OpenSSL reads the result.

use openssl::rand::rand_bytes;
use openssl::symm::{Cipher, Crypter, Mode};
use x509_parser::asn1_rs::{Any, Oid, Tag};
use yasna::models::ObjectIdentifier;
use yasna::{ASN1Result, BERReader};

use super::scrypt::{self, Cost as ScryptCost};
use crate::base::secret::Secret;
use crate::pki::der::elements;
use crate::pki::names::name::short_name;
use crate::pki::{PkiError, ffi};

const PBES2: &[u64] = &[1, 2, 840, 113_549, 1, 5, 13];
const SCRYPT: &[u64] = &[1, 3, 6, 1, 4, 1, 11591, 4, 11];
const AES_256_CBC: &[u64] = &[2, 16, 840, 1, 101, 3, 4, 1, 42];

/// N=2^14, r=8, p=1 takes 16 MiB, the most that every OpenSSL opens by default.
const OUR_COST: ScryptCost = ScryptCost { n: 1 << 14, r: 8, p: 1 };
/// An uploaded key names its own cost, and we pay it on every guess. OpenSSL
/// also refuses scrypt that needs 32 MiB, which is N*r = 2^18.
const MAX_SCRYPT_WORK: u64 = (1 << 18) - 1;
/// scrypt hashes its salt once for each 32 bytes of its state.
const MAX_SCRYPT_SALT_BYTES: usize = 128;
/// OpenSSL derives no more than the cipher's key, whatever length the scheme names.
const MAX_ITERATIONS: u64 = 1_000_000;

enum Derivation {
    Scrypt {
        salt: Vec<u8>,
        cost: ScryptCost,
    },
    /// PBKDF1, PBKDF2 and the PKCS#12 derivation.
    Iterated(u64),
}

pub(super) struct Envelope {
    /// The DER from which the next two were read.
    scheme: Vec<u8>,
    derivation: Derivation,
    aes_256_cbc_iv: Option<[u8; 16]>,
    ciphertext: Vec<u8>,
}

impl Envelope {
    /// Refuses a key that would be too costly to try a passphrase on.
    pub(in crate::pki) fn parse(der: &[u8]) -> Result<Self, PkiError> {
        let envelope = yasna::parse_ber(der, |reader| {
            reader.read_sequence(|envelope| {
                let (scheme, ciphertext) =
                    (envelope.next().read_der()?, envelope.next().read_bytes()?);
                let (derivation, aes_256_cbc_iv) = yasna::parse_ber(&scheme, read_scheme)?;
                Ok(Self { scheme, derivation, aes_256_cbc_iv, ciphertext })
            })
        })
        .map_err(|_| PkiError::malformed("private key", "its encryption scheme cannot be read"))?;

        let affordable = match envelope.derivation {
            Derivation::Scrypt { ref salt, .. } if salt.len() > MAX_SCRYPT_SALT_BYTES => {
                return Err(PkiError::UnsupportedKey("its scrypt salt is longer than 128 bytes"));
            }
            Derivation::Iterated(count) => count <= MAX_ITERATIONS,
            Derivation::Scrypt { cost: ScryptCost { n, r, p }, .. } => {
                n.saturating_mul(r.into()).saturating_mul(p.into()) <= MAX_SCRYPT_WORK
            }
        };
        if !affordable {
            return Err(PkiError::UnsupportedKey(
                "its encryption is too costly to open (over 1,000,000 iterations, or scrypt N*r*p of 2^18 or more)",
            ));
        }
        Ok(envelope)
    }

    /// What should be plain PKCS#8. A wrong passphrase gives nothing, or now and then noise.
    pub(super) fn decrypt(&self, passphrase: &Secret) -> Option<Secret> {
        match self.scrypt_key(passphrase) {
            Some(key) => self.decrypt_with(&key),
            None => ffi::crypt(&self.scheme, Mode::Decrypt, passphrase, &self.ciphertext),
        }
    }

    /// The salt and the IV, if it is under the scheme that we write.
    pub(in crate::pki) fn ours(&self) -> Option<(&[u8], &[u8; 16])> {
        match &self.derivation {
            Derivation::Scrypt { salt, cost: OUR_COST } => {
                Some((salt, self.aes_256_cbc_iv.as_ref()?))
            }
            _ => None,
        }
    }

    pub(super) fn scrypt_key(&self, passphrase: &Secret) -> Option<Secret> {
        scrypt::derive(passphrase, self.ours()?.0, OUR_COST).ok()
    }

    pub(super) fn decrypt_with(&self, scrypt_key: &Secret) -> Option<Secret> {
        let cipher = Some(Cipher::aes_256_cbc()).filter(|aes| aes.key_len() == scrypt_key.len())?;
        run_cipher(cipher, Mode::Decrypt, scrypt_key, self.ours()?.1, &self.ciphertext).ok()
    }

    /// Decrypting fails alike for an unknown scheme and a wrong passphrase. Encrypting tells.
    pub(super) fn check_scheme(&self) -> Result<(), PkiError> {
        if self.ours().is_some()
            || ffi::crypt(&self.scheme, Mode::Encrypt, &"trial".into(), &[0; 16]).is_some()
        {
            return Ok(());
        }
        Err(PkiError::UnsupportedCipher(algorithms(&self.scheme, 4).join(", ")))
    }
}

/// The names of the algorithms in DER, down to `depth`.
fn algorithms(der: &[u8], depth: u8) -> Vec<String> {
    let names = |element: Any<'_>| match element.tag() {
        Tag::Oid => vec![short_name(Oid::new(element.data.into()).to_id_string())],
        Tag::Sequence if depth > 0 => algorithms(element.data, depth - 1),
        _ => Vec::new(),
    };
    elements(der).into_iter().flatten().flat_map(names).collect()
}

/// Also returns the key that scrypt gave.
pub(in crate::pki) fn encrypt(
    plain: &Secret,
    passphrase: &Secret,
) -> Result<(Vec<u8>, Secret), PkiError> {
    let (mut salt, mut iv) = ([0; 16], [0; 16]);
    rand_bytes(&mut salt)?;
    rand_bytes(&mut iv)?;
    let key = scrypt::derive(passphrase, &salt, OUR_COST)?;
    let ciphertext = run_cipher(Cipher::aes_256_cbc(), Mode::Encrypt, &key, &iv, plain.expose())?;
    Ok((envelope_der(&salt, OUR_COST, &iv, ciphertext.expose()), key))
}

fn envelope_der(salt: &[u8], cost: ScryptCost, iv: &[u8], ciphertext: &[u8]) -> Vec<u8> {
    let sequence = |parts: &[&[u8]]| {
        yasna::construct_der(|writer| {
            writer
                .write_sequence(|items| parts.iter().for_each(|part| items.next().write_der(part)));
        })
    };
    let oid = |arcs| yasna::encode_der(&ObjectIdentifier::from_slice(arcs));
    let octets = |bytes| yasna::construct_der(|writer| writer.write_bytes(bytes));

    let settings = yasna::encode_der(&(salt.to_vec(), cost.n, cost.r, cost.p));
    let derivation = sequence(&[&oid(SCRYPT), &settings]);
    let cipher = sequence(&[&oid(AES_256_CBC), &octets(iv)]);
    let scheme = sequence(&[&oid(PBES2), &sequence(&[&derivation, &cipher])]);
    sequence(&[&scheme, &octets(ciphertext)])
}

pub(super) fn run_cipher(
    cipher: Cipher,
    mode: Mode,
    key: &Secret,
    iv: &[u8],
    input: &[u8],
) -> Result<Secret, PkiError> {
    let mut crypter = Crypter::new(cipher, mode, key.expose(), Some(iv))?;
    let mut output = Secret::zeroed(input.len() + 2 * cipher.block_size());
    let mut len = crypter.update(input, output.expose_mut())?;
    len += crypter.finalize(output.expose_mut().split_at_mut(len).1)?;
    output.truncate(len);
    Ok(output)
}

fn read_scheme(reader: BERReader<'_, '_>) -> ASN1Result<(Derivation, Option<[u8; 16]>)> {
    reader.read_sequence(|scheme| {
        if scheme.next().read_oid()?.components() != PBES2 {
            return Ok((read_iterations(scheme.next())?, None));
        }
        scheme.next().read_sequence(|pbes2| {
            let derivation = pbes2.next().read_sequence(|function| {
                if function.next().read_oid()?.components() == SCRYPT {
                    read_scrypt(function.next())
                } else {
                    read_iterations(function.next())
                }
            })?;
            let iv = pbes2.next().read_sequence(|cipher| {
                if cipher.next().read_oid()?.components() == AES_256_CBC {
                    Ok(cipher.next().read_bytes()?.try_into().ok())
                } else {
                    cipher.read_optional(|settings| settings.read_der()).map(|_| None)
                }
            })?;
            Ok((derivation, iv))
        })
    })
}

fn read_scrypt(reader: BERReader<'_, '_>) -> ASN1Result<Derivation> {
    reader.read_sequence(|settings| {
        let salt = settings.next().read_bytes()?;
        let n = settings.next().read_u64()?;
        let (r, p) = (settings.next().read_u32()?, settings.next().read_u32()?);
        let _key_length = settings.read_optional(|length| length.read_u64())?;
        Ok(Derivation::Scrypt { salt, cost: ScryptCost { n, r, p } })
    })
}

/// Every iterated scheme's settings begin with the salt and the count.
fn read_iterations(reader: BERReader<'_, '_>) -> ASN1Result<Derivation> {
    reader.read_sequence(|settings| {
        let _salt = settings.next().read_der()?;
        let count = settings.next().read_u64()?;
        while settings.read_optional(|other| other.read_der())?.is_some() {}
        Ok(Derivation::Iterated(count))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_costly_derivation_is_refused_before_any_work() {
        let parse = |n, r, p| {
            Envelope::parse(&envelope_der(b"salt", ScryptCost { n, r, p }, &[0; 16], b"x"))
        };
        assert!(parse(1 << 14, 15, 1).is_ok());
        for (n, r, p) in [(1 << 15, 8, 1), (1 << 14, 8, 2), (u64::MAX, u32::MAX, 2)] {
            assert!(matches!(parse(n, r, p), Err(PkiError::UnsupportedKey(_))));
        }
    }

    #[test]
    fn a_long_scrypt_salt_is_refused_before_any_work() {
        let parse = |len| Envelope::parse(&envelope_der(&vec![0; len], OUR_COST, &[0; 16], b"x"));
        assert!(parse(128).is_ok());
        assert!(matches!(parse(129), Err(PkiError::UnsupportedKey(_))));
    }

    #[test]
    fn pbkdf2_derives_no_more_than_the_ciphers_key() {
        let (cipher, oid) = (Cipher::aes_256_cbc(), ObjectIdentifier::from_slice);
        let (salt, iv, mut key) = (vec![1_u8; 8], vec![2_u8; 16], [0; 32]);
        let sha1 = openssl::hash::MessageDigest::sha1();
        openssl::pkcs5::pbkdf2_hmac(b"correct", &salt, 1, sha1, &mut key).unwrap();
        let ciphertext = openssl::symm::encrypt(cipher, &key, Some(&iv), b"plain").unwrap();
        let open = |key_length: u32| {
            let pbkdf2 = (oid(&[1, 2, 840, 113_549, 1, 5, 12]), (salt.clone(), 1_u32, key_length));
            let scheme = (oid(PBES2), (pbkdf2, (oid(AES_256_CBC), iv.clone())));
            let envelope = Envelope::parse(&yasna::encode_der(&(scheme, ciphertext.clone())));
            envelope.unwrap().decrypt(&"correct".into())
        };
        assert_eq!(open(32), Some("plain".into()));
        assert_eq!(open(1 << 30), None);
    }

    #[test]
    fn a_high_iteration_count_is_refused_before_any_work() {
        let triple_des = ObjectIdentifier::from_slice(&[1, 2, 840, 113_549, 1, 12, 1, 3]);
        let parse = |count: u64| {
            Envelope::parse(&yasna::encode_der(&(
                (triple_des.clone(), (vec![0_u8; 8], count)),
                vec![0_u8; 8],
            )))
        };
        assert!(parse(MAX_ITERATIONS).is_ok());
        assert!(matches!(parse(MAX_ITERATIONS + 1), Err(PkiError::UnsupportedKey(_))));
    }
}
