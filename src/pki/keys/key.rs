//! Key pairs: making them, judging their strength, and their PEM forms.

use std::sync::OnceLock;

use openssl::ec::EcKey;
use openssl::hash::MessageDigest;
use openssl::pkey::{HasPublic, Id, PKey, PKeyRef, Private, Public};
use openssl::provider::Provider;
use openssl::rsa::Rsa;
use openssl::sign::Signer;
use rcgen::SignatureAlgorithm;

use super::cost::{self, MIN_EC_BITS, OTHER_ALGORITHM, PrivateForm};
use super::pkcs8::{self, Envelope};
use super::traditional;
use crate::base::secret::Secret;
use crate::pki::{PkiError, pem};

pub type PrivateKey = PKey<Private>;
pub type PublicKey = PKey<Public>;

/// The size that we generate, and the least that we accept.
pub const RSA_BITS: u32 = 2048;
/// The least that a site can allow for a proxy's key. ARC's client asks for no more.
pub const LEAST_PROXY_BITS: u32 = 1024;
/// Room for the largest RSA key.
const MAX_KEY_BYTES: usize = 6 * 1024;

pub(in crate::pki) const ENCRYPTED_PKCS8: &str = "ENCRYPTED PRIVATE KEY";

pub fn generate_rsa(bits: u32) -> Result<PrivateKey, PkiError> {
    Ok(PKey::from_rsa(Rsa::generate(bits)?)?)
}

#[cfg(test)]
pub fn generate_p256() -> Result<PrivateKey, PkiError> {
    let curve = openssl::ec::EcGroup::from_curve_name(openssl::nid::Nid::X9_62_PRIME256V1)?;
    Ok(PKey::from_ec_key(EcKey::generate(&curve)?)?)
}

#[cfg(test)]
pub fn public_half(key: &PrivateKey) -> Result<PublicKey, PkiError> {
    Ok(PKey::public_key_from_der(&key.public_key_to_der()?)?)
}

pub fn check_strength(key: &PKeyRef<impl HasPublic>) -> Result<(), PkiError> {
    check_strength_for(key, RSA_BITS)
}

pub fn check_strength_for(key: &PKeyRef<impl HasPublic>, rsa_bits: u32) -> Result<(), PkiError> {
    let bits = key.bits();
    let (algorithm, minimum) = match key.id() {
        Id::RSA => {
            let rsa = key.rsa()?;
            cost::check_rsa(bits as usize, rsa.e().num_bits() as usize)?;
            // With an exponent of 1, anybody can sign.
            if rsa.e().num_bits() < 2 || rsa.e().is_even() {
                return Err(PkiError::UnsupportedKey("its RSA exponent is too weak"));
            }
            ("RSA", rsa_bits)
        }
        Id::EC => ("EC", MIN_EC_BITS),
        _ => return Err(OTHER_ALGORITHM),
    };
    if bits < minimum {
        return Err(PkiError::WeakKey { algorithm, bits, minimum });
    }
    Ok(())
}

pub(in crate::pki) fn sign(
    key: &PrivateKey,
    digest: MessageDigest,
    message: &[u8],
) -> Result<Vec<u8>, PkiError> {
    Ok(Signer::new(digest, key)?.sign_oneshot_to_vec(message)?)
}

/// PKCS#8, encrypted with scrypt unless `passphrase` is empty.
pub fn to_pem(key: &PrivateKey, passphrase: &Secret) -> Result<Secret, PkiError> {
    Ok(to_pem_and_scrypt_key(key, passphrase)?.0)
}

pub(super) fn to_pem_and_scrypt_key(
    key: &PrivateKey,
    passphrase: &Secret,
) -> Result<(Secret, Option<Secret>), PkiError> {
    let (mut out, plain) = (Secret::default(), Secret::from(key.private_key_to_pkcs8()?));
    if passphrase.is_empty() {
        pem::append(&mut out, "PRIVATE KEY", plain.expose());
        return Ok((out, None));
    }
    let (envelope, scrypt_key) = pkcs8::encrypt(&plain, passphrase)?;
    pem::append(&mut out, ENCRYPTED_PKCS8, &envelope);
    Ok((out, Some(scrypt_key)))
}

/// A private key in any of OpenSSL's PEM forms, perhaps under a passphrase.
pub(in crate::pki) struct PackedKey {
    /// Rewritten in clean form.
    pem: Secret,
    protection: Protection,
}

enum Protection {
    None(Secret),
    Traditional { header: Vec<u8>, ciphertext: Secret },
    Pkcs8(Envelope),
}

impl PackedKey {
    /// The one key in PEM text.
    pub(in crate::pki) fn find(text: &[u8]) -> Result<Self, PkiError> {
        let blocks = pem::blocks(text)?;
        let mut keys = blocks.iter().filter(|block| block.is_private_key());
        match (keys.next(), keys.next()) {
            (Some(only), None) => Self::from_block(only),
            (None, _) => Err(PkiError::Missing("private key")),
            _ => Err(PkiError::malformed("credential", "it holds more than one private key")),
        }
    }

    fn from_block(block: &pem::Block<'_>) -> Result<Self, PkiError> {
        let der = block.decode()?;
        if der.len() > MAX_KEY_BYTES {
            return Err(PkiError::UnsupportedKey("it is larger than any accepted key"));
        }
        let headers: Vec<_> = block.headers().collect();
        let mut pem = Secret::default();
        pem::append_with_headers(&mut pem, block.label, &headers, der.expose());
        let protection = match (block.label, headers.as_slice()) {
            (b"ENCRYPTED PRIVATE KEY", []) => Protection::Pkcs8(Envelope::parse(der.expose())?),
            (b"PRIVATE KEY" | b"RSA PRIVATE KEY" | b"EC PRIVATE KEY", []) => Protection::None(der),
            (b"RSA PRIVATE KEY" | b"EC PRIVATE KEY", [b"Proc-Type: 4,ENCRYPTED", header]) => {
                Protection::Traditional { header: header.to_vec(), ciphertext: der }
            }
            _ => {
                return Err(PkiError::UnsupportedKey(
                    "it is not an RSA or EC key in a standard PEM form",
                ));
            }
        };
        Ok(Self { pem, protection })
    }

    pub(in crate::pki) fn pem(&self) -> &Secret {
        &self.pem
    }

    /// If it is under the scheme that we write.
    pub(super) fn our_envelope(&self) -> Option<&Envelope> {
        match &self.protection {
            Protection::Pkcs8(envelope) => envelope.ours().and(Some(envelope)),
            _ => None,
        }
    }

    pub(in crate::pki) fn digest(&self) -> [u8; 32] {
        openssl::sha::sha256(self.pem.expose())
    }

    pub(in crate::pki) fn is_encrypted(&self) -> bool {
        !matches!(self.protection, Protection::None(_))
    }

    /// Slow by design when the key is encrypted. `passphrase` is unused when it is not.
    pub(in crate::pki) fn open(&self, passphrase: &Secret) -> Result<PrivateKey, PkiError> {
        load_old_ciphers();
        let plain = match &self.protection {
            Protection::None(der) => return decode(der).unwrap_or_else(|| Err(bad_der())),
            _ if passphrase.is_empty() => return Err(PkiError::WrongPassphrase),
            Protection::Traditional { header, ciphertext } => {
                traditional::decrypt(header, passphrase, ciphertext.expose())
            }
            Protection::Pkcs8(envelope) => envelope.decrypt(passphrase),
        };
        crate::pki::clear_openssl_errors();
        let failure = || self.check_cipher().and(Err(PkiError::WrongPassphrase));
        plain.as_ref().and_then(decode).unwrap_or_else(failure)
    }

    /// Fails if no passphrase could open it here. It may be as slow as opening.
    pub(super) fn check_cipher(&self) -> Result<(), PkiError> {
        load_old_ciphers();
        let checked = match &self.protection {
            Protection::None(_) => Ok(()),
            Protection::Traditional { header, .. } => traditional::check_header(header),
            Protection::Pkcs8(envelope) => envelope.check_scheme(),
        };
        crate::pki::clear_openssl_errors();
        checked
    }
}

/// Old keys and browsers' exports are under ciphers such as RC2 and DES. TLS never offers them.
pub(super) fn load_old_ciphers() {
    static LEGACY: OnceLock<Option<Provider>> = OnceLock::new();
    LEGACY.get_or_init(|| Provider::try_load(None, "legacy", true).ok());
}

fn bad_der() -> PkiError {
    PkiError::malformed("private key", "it is not valid DER")
}

/// `None` if it is no key. Each form has its own decoder, since OpenSSL's
/// general one would also try the algorithms that we have not checked for.
pub(in crate::pki) fn decode(plain: &Secret) -> Option<Result<PrivateKey, PkiError>> {
    let der = plain.expose();
    let decoded = cost::check_private_key(der)?.map(|form| match form {
        PrivateForm::Pkcs8 => PKey::private_key_from_pkcs8(der).ok(),
        PrivateForm::Rsa => Rsa::private_key_from_der(der).and_then(PKey::from_rsa).ok(),
        PrivateForm::Ec => EcKey::private_key_from_der(der).and_then(PKey::from_ec_key).ok(),
    });
    decoded.transpose()
}

/// Lets rcgen sign with an OpenSSL key, so that one library holds every key.
pub(in crate::pki) struct RcgenKey {
    key: PrivateKey,
    public_bits: Vec<u8>,
    algorithm: &'static SignatureAlgorithm,
}

impl RcgenKey {
    /// For RSA and P-256 keys, which are all that we generate.
    pub(in crate::pki) fn new(key: &PrivateKey) -> Result<Self, PkiError> {
        let algorithm = match key.id() {
            Id::RSA => &rcgen::PKCS_RSA_SHA256,
            _ => &rcgen::PKCS_ECDSA_P256_SHA256,
        };
        let (public_bits, _) = yasna::parse_der(&key.public_key_to_der()?, |reader| {
            reader.read_sequence(|info| {
                info.next().read_der().and_then(|_| info.next().read_bitvec_bytes())
            })
        })
        .map_err(|error| PkiError::malformed("public key", error))?;
        Ok(Self { key: key.clone(), public_bits, algorithm })
    }
}

impl rcgen::PublicKeyData for RcgenKey {
    fn der_bytes(&self) -> &[u8] {
        &self.public_bits
    }

    fn algorithm(&self) -> &'static SignatureAlgorithm {
        self.algorithm
    }
}

impl rcgen::SigningKey for RcgenKey {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, rcgen::Error> {
        sign(&self.key, MessageDigest::sha256(), message).map_err(|_| rcgen::Error::RemoteKeyError)
    }
}
