//! A credential in whatever form its owner has it: PEM in any order, DER, or PKCS#12.

use openssl::pkcs12::Pkcs12;
use openssl::pkey::PKey;

use super::key::{self, PackedKey};
use crate::base::secret::Secret;
use crate::base::text;
use crate::pki::{Certificate, Chain, Credential, PkiError, Signer, ffi, pem};

#[expect(clippy::large_enum_variant, reason = "a program holds one or two")]
pub enum UserFile {
    Pem(Credential),
    /// As browsers export it. Even the certificates are under the passphrase.
    Pkcs12(Pkcs12),
}

impl UserFile {
    /// `None` unless `file` is PKCS#12, which holds both halves.
    pub fn from_pkcs12(file: &[u8]) -> Option<Self> {
        Pkcs12::from_der(file).ok().map(Self::Pkcs12)
    }

    /// Joins the certificates from [`certificates`] to the key in `key_file`.
    pub fn from_parts(certificates: Vec<Certificate>, key_file: &[u8]) -> Result<Self, PkiError> {
        let key_pem = key_as_pem(key_file)?;
        let plain = PackedKey::find(key_pem.expose())?.open(&Secret::default()).ok();
        let chain = arrange(certificates, plain.as_ref())?;
        Credential::assemble(&chain, key_pem.expose()).map(Self::Pem)
    }

    pub fn needs_passphrase(&self) -> bool {
        match self {
            Self::Pem(credential) => credential.is_encrypted(),
            Self::Pkcs12(_) => {
                matches!(self.open(&Secret::default()), Err(PkiError::WrongPassphrase))
            }
        }
    }

    pub fn open(&self, passphrase: &Secret) -> Result<Signer, PkiError> {
        match self {
            Self::Pem(credential) => credential.open(passphrase),
            Self::Pkcs12(archive) => open_pkcs12(archive, passphrase),
        }
    }

    /// As PEM, still under its passphrase, which only PKCS#12 needs for this.
    pub fn into_pem(self, passphrase: &Secret) -> Result<Credential, PkiError> {
        match self {
            Self::Pem(credential) => Ok(credential),
            Self::Pkcs12(_) => self.open(passphrase)?.pack(passphrase),
        }
    }
}

/// The certificates in a PEM or DER file, in the file's order.
pub fn certificates(file: &[u8]) -> Result<Vec<Certificate>, PkiError> {
    match Certificate::from_der(file) {
        Ok(only) => Ok(vec![only]),
        Err(_) => Ok(Chain::from_pem(as_text(file)?.expose())?.iter().cloned().collect()),
    }
}

/// Puts first the certificate of `key`, or failing that one that has issued none of the others.
pub fn arrange(
    mut certificates: Vec<Certificate>,
    key: Option<&key::PrivateKey>,
) -> Result<Chain, PkiError> {
    let is_keys = |each: &Certificate| {
        key.zip(each.public_key().ok()).is_some_and(|(key, public)| public.public_eq(key))
    };
    let is_lowest =
        |each: &Certificate| certificates.iter().all(|other| other.issuer() != each.subject());
    if let Some(leaf) =
        certificates.iter().position(is_keys).or_else(|| certificates.iter().position(is_lowest))
    {
        certificates.swap(0, leaf);
    }
    Chain::new(certificates.into_iter().map(Ok))
}

fn as_text(file: &[u8]) -> Result<Secret, PkiError> {
    text::normalise(file).map_err(|error| PkiError::malformed("PEM", error))
}

fn key_as_pem(file: &[u8]) -> Result<Secret, PkiError> {
    let mut encrypted = Secret::default();
    pem::append(&mut encrypted, key::ENCRYPTED_PKCS8, file);
    if PackedKey::find(encrypted.expose()).is_ok() {
        return Ok(encrypted);
    }
    match PKey::private_key_from_der(file) {
        Ok(plain) => key::to_pem(&plain, &Secret::default()),
        Err(_) => as_text(file),
    }
}

/// What a typed passphrase may have been when the file was made: the terminal was Latin-1 or
/// UTF-8, then as now, and OpenSSL before 1.1 took each byte for a character.
fn encodings(typed: &Secret) -> Vec<Secret> {
    let widen = |bytes: &Secret| {
        let (mut wide, mut unit) = (Secret::default(), Secret::zeroed(2));
        for &byte in bytes.expose() {
            wide.push(char::from(byte).encode_utf8(unit.expose_mut()).as_bytes());
        }
        wide
    };
    let other = match str::from_utf8(typed.expose()) {
        Ok(text) => text.chars().try_fold(Secret::default(), |mut narrow, each| {
            narrow.push(&[each.try_into().ok()?]);
            Some(narrow)
        }),
        Err(_) => Some(widen(&widen(typed))),
    };
    let mut all: Vec<_> = [typed.clone(), widen(typed)].into_iter().chain(other).collect();
    all.dedup();
    all
}

fn open_pkcs12(archive: &Pkcs12, passphrase: &Secret) -> Result<Signer, PkiError> {
    key::load_old_ciphers();
    let contents = encodings(passphrase).iter().find_map(|each| ffi::parse_pkcs12(archive, each));
    crate::pki::clear_openssl_errors();
    let contents = contents.ok_or(PkiError::WrongPassphrase)?;
    let key = contents.pkey.ok_or(PkiError::Missing("private key"))?;
    let all = contents.cert.into_iter().chain(contents.ca.into_iter().flatten());
    let certificates =
        all.map(|each| Certificate::from_openssl(&each)).collect::<Result<_, _>>()?;
    Signer::proved(arrange(certificates, Some(&key))?, key)
}
