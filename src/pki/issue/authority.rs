//! Signing end-entity certificates, as the online CA does.

use std::fmt;
use std::time::Duration;

use openssl::asn1::Asn1Time;
use openssl::bn::{BigNum, BigNumRef};
use openssl::ec::{EcGroup, EcKey};
use openssl::hash::MessageDigest;
use openssl::nid::Nid;
use openssl::pkey::Id;
use openssl::rsa::Rsa;
use openssl::x509::extension::SubjectAlternativeName;
use openssl::x509::{X509Builder, X509Req};

use super::extensions::{self, Extensions};
use super::proxy::{self, CLOCK_SKEW};
use super::token_key;
use crate::base::clock::Timestamp;
use crate::base::secret::Secret;
use crate::base::token::KeyAddress;
use crate::pki::keys::key::{PrivateKey, PublicKey};
use crate::pki::{Certificate, Chain, PkiError, Signer, SubjectName, pem};

const USUAL_EXTENSIONS: &[u8] = b"
keyUsage = critical, digitalSignature, keyEncipherment, dataEncipherment
extendedKeyUsage = clientAuth
basicConstraints = critical, CA:FALSE
subjectKeyIdentifier = hash";

const MIN_EXPONENT: u32 = 65537;

/// A client's certificate request, whose key is strong enough for a proxy.
pub struct CertificateRequest {
    der: Vec<u8>,
    key: PublicKey,
}

impl CertificateRequest {
    /// An RSA key must have `rsa_bits` or more.
    pub fn from_der(der: &[u8], rsa_bits: u32) -> Result<Self, PkiError> {
        Ok(Self { key: proxy::requested_key(der, rsa_bits)?, der: der.into() })
    }

    pub fn from_pem(text: &[u8], rsa_bits: u32) -> Result<Self, PkiError> {
        let blocks = pem::blocks(text)?;
        // Java's tools write NEW CERTIFICATE REQUEST.
        let found =
            blocks.iter().find(|block| block.label.ends_with(pem::CERTIFICATE_REQUEST.as_bytes()));
        Self::from_der(
            found.ok_or(PkiError::Missing("certificate request"))?.decode()?.expose(),
            rsa_bits,
        )
    }

    pub fn key(&self) -> &PublicKey {
        &self.key
    }

    pub fn pem(&self) -> Secret {
        let mut text = Secret::default();
        pem::append(&mut text, pem::CERTIFICATE_REQUEST, &self.der);
        text
    }

    /// A CA asks more than delegation does, since it vouches for who holds the key.
    pub fn check_for_authority(&self, minimum: u32) -> Result<(), PkiError> {
        let (rsa, bits) = (self.key.rsa(), self.key.bits());
        let rsa = rsa.map_err(|_| PkiError::UnsupportedKey("the CA certifies only RSA keys"))?;
        if *rsa.e() < *BigNum::from_u32(MIN_EXPONENT)? {
            return Err(PkiError::UnsupportedKey("its RSA exponent is below 65537"));
        }
        let minimum = minimum.max(crate::pki::keys::key::RSA_BITS);
        if bits < minimum {
            return Err(PkiError::WeakKey { algorithm: "RSA", bits, minimum });
        }
        match X509Req::from_der(&self.der)?
            .verify(&self.key)
            .inspect(|_| crate::pki::clear_openssl_errors())
        {
            Ok(true) => Ok(()),
            _ => Err(PkiError::malformed("certificate request", "its key did not sign it")),
        }
    }
}

/// What one certificate is to say.
pub struct Profile<'a> {
    pub subject: &'a SubjectName,
    pub key: &'a PublicKey,
    pub serial: &'a BigNumRef,
    pub lifetime: Duration,
    /// `None` is the usual set for a client.
    pub extensions: Option<&'a Extensions>,
    pub email: Option<&'a str>,
}

/// A CA's certificate, and its key or the way to it. `Debug` shows its name alone.
#[derive(Clone)]
pub struct Authority {
    chain: Chain,
    /// With a token, only a placeholder.
    key: PrivateKey,
    token: Option<KeyAddress>,
    digest: Nid,
}

/// A certificate that has yet to go through [`Authority::sign`].
pub struct Unsigned(Certificate);

impl fmt::Debug for Authority {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Authority({})", self.certificate().subject())
    }
}

impl Authority {
    pub fn new(signer: &Signer, digest: Nid) -> Result<Self, PkiError> {
        Self { chain: signer.chain().clone(), key: signer.key().clone(), token: None, digest }
            .checked()
    }

    /// The token must show that it holds the key, by signing what is no certificate.
    pub fn in_token(chain: Chain, token: KeyAddress, digest: Nid) -> Result<Self, PkiError> {
        let key = match chain.leaf().public_key()?.id() {
            Id::RSA => Rsa::generate(1024)?.try_into()?,
            _ => EcKey::generate(&*EcGroup::from_curve_name(Nid::X9_62_PRIME256V1)?)?.try_into()?,
        };
        Self { chain, key, token: Some(token), digest }.checked()
    }

    /// Has the token, if there is one, make a signature that the certificate verifies.
    pub fn try_token(&self) -> Result<(), PkiError> {
        let Some(token) = &self.token else { return Ok(()) };
        token_key::sign(b"procura: proof of possession", &self.chain, token, self.digest()?)
            .map(drop)
    }

    fn checked(self) -> Result<Self, PkiError> {
        // Old roots have no basicConstraints at all.
        let is_ca = match self.certificate().parsed()?.basic_constraints() {
            Ok(constraints) => constraints.is_none_or(|constraints| constraints.value.ca),
            Err(_) => false,
        };
        if !is_ca {
            return Err(unfit("it is not a CA's"));
        }
        Ok(self)
    }

    pub fn certificate(&self) -> &Certificate {
        self.chain.leaf()
    }

    /// If so, [`Authority::sign`] blocks.
    pub fn is_in_token(&self) -> bool {
        self.token.is_some()
    }

    pub fn sign(&self, Unsigned(draft): Unsigned) -> Result<Certificate, PkiError> {
        match &self.token {
            Some(token) => token_key::sign_again(&draft, &self.chain, token, self.digest()?),
            None => Ok(draft),
        }
    }

    fn digest(&self) -> Result<MessageDigest, PkiError> {
        MessageDigest::from_nid(self.digest).ok_or(PkiError::Missing("digest"))
    }

    /// Finds out now what would fail for the first client. The result never leaves.
    pub fn rehearse(
        &self,
        extensions: Option<&Extensions>,
        email: Option<&str>,
    ) -> Result<(), PkiError> {
        let profile = Profile {
            subject: &SubjectName::parse(&"/CN=rehearsal/emailAddress=rehearsal@invalid".into())?,
            key: &self.certificate().public_key()?,
            serial: &*BigNum::from_u32(0)?,
            lifetime: Duration::ZERO,
            extensions,
            email,
        };
        self.draft(&profile, self.certificate().not_before()).map(drop)
    }

    /// The certificate never outlasts the CA's own.
    pub fn draft(&self, profile: &Profile<'_>, now: Timestamp) -> Result<Unsigned, PkiError> {
        let issuer = self.certificate();
        let (from, until) = (issuer.not_before(), issuer.not_after());
        if now < from || now >= until {
            return Err(unfit(format!("it is valid only from {from} to {until}")));
        }
        // The holder could otherwise pass for the CA, as the signer of its CRLs.
        if profile.subject.name().as_str().eq_ignore_ascii_case(issuer.subject().as_str()) {
            return Err(PkiError::malformed("name", "it is the CA's own"));
        }
        let mut draft = X509Builder::new()?;
        draft.set_version(2)?;
        draft.set_serial_number(&*profile.serial.to_asn1_integer()?)?;
        draft.set_issuer_name(issuer.openssl()?.subject_name())?;
        draft.set_subject_name(&*profile.subject.openssl()?)?;
        draft.set_not_before(&*Asn1Time::from_unix((now - CLOCK_SKEW).0)?)?;
        draft.set_not_after(&*Asn1Time::from_unix((now + profile.lifetime).min(until).0)?)?;
        draft.set_pubkey(profile.key)?;

        let mut chosen = match profile.extensions {
            Some(extensions) => extensions.build(&draft, issuer)?,
            None => Extensions::parse(USUAL_EXTENSIONS)?.build(&draft, issuer)?,
        };
        // A file that was cut short would otherwise lift every limit on the key's use.
        if chosen.is_empty() {
            return Err(PkiError::BadExtensions("none is given".into()));
        }
        if let Some(email) = profile.email {
            let context = draft.x509v3_context(None, None);
            chosen.push(SubjectAlternativeName::new().email(email).build(&context)?);
        }
        extensions::append_all(&mut draft, chosen)?;

        draft.sign(&self.key, self.digest()?)?;
        Certificate::from_openssl(&draft.build()).map(Unsigned)
    }
}

fn unfit(cause: impl ToString) -> PkiError {
    PkiError::UnfitIssuer(cause.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pki::keys::key;

    #[test]
    fn a_request_with_a_small_exponent_is_refused() {
        let check = |exponent| {
            let exponent = BigNum::from_u32(exponent).unwrap();
            let rsa = openssl::rsa::Rsa::generate_with_e(2048, &exponent).unwrap();
            let key = key::PrivateKey::from_rsa(rsa).unwrap();
            let request =
                CertificateRequest::from_der(&proxy::request(&key).unwrap(), 2048).unwrap();
            assert!(request.key().public_eq(&key::public_half(&key).unwrap()));
            request.check_for_authority(2048)
        };
        check(65537).unwrap();
        assert!(check(3).unwrap_err().to_string().contains("below 65537"));
    }
}
