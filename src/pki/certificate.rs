//! One certificate, and the facts that the grid's rules need from it.
//!
//! It is read with x509-parser, which is many times cheaper than OpenSSL
//! because it leaves the public key alone.

use std::sync::{Arc, OnceLock};

use openssl::pkey::{PKey, Public};
use openssl::x509::{X509, X509Ref};
use sha2::{Digest, Sha256};
use x509_parser::certificate::X509Certificate;
use x509_parser::prelude::FromDer;
use yasna::models::ObjectIdentifier;

use super::keys::cost;
use super::{Name, PkiError};
use crate::base::clock::Timestamp;

pub(super) const PROXY_CERT_INFO: &str = "1.3.6.1.5.5.7.1.14";
pub(super) const EXTENDED_KEY_USAGE: &str = "2.5.29.37";
/// The extension that Globus Toolkit 3 used before the RFC.
const DRAFT_PROXY_CERT_INFO: &str = "1.3.6.1.4.1.3536.1.222";

/// The RFC 3820 policy languages that we understand.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProxyKind {
    /// Inherits all its issuer's rights.
    Full,
    /// Inherits its issuer's identity, but services refuse to start jobs for it.
    Limited,
    /// Inherits nothing: it is an identity of its own.
    Independent,
}

impl ProxyKind {
    pub(super) fn language(self) -> ObjectIdentifier {
        ObjectIdentifier::from_slice(match self {
            Self::Full => &[1, 3, 6, 1, 5, 5, 7, 21, 1],
            Self::Independent => &[1, 3, 6, 1, 5, 5, 7, 21, 2],
            Self::Limited => &[1, 3, 6, 1, 4, 1, 3536, 1, 1, 1, 9],
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Role {
    /// A CA or an end entity.
    Ordinary,
    Proxy {
        kind: ProxyKind,
        path_length: Option<u64>,
    },
    ProxyInUnknownLanguage(String),
    PreRfcProxy,
}

/// A parsed certificate. Nothing about it has been verified. Cheap to clone.
#[derive(Clone, Debug)]
pub struct Certificate(Arc<Facts>);

#[derive(Debug)]
struct Facts {
    der: Vec<u8>,
    serial: String,
    subject: Name,
    issuer: Name,
    not_before: Timestamp,
    not_after: Timestamp,
    role: Role,
    decoded: OnceLock<X509>,
}

impl Certificate {
    pub fn from_der(der: &[u8]) -> Result<Self, PkiError> {
        let parsed = parse(der)?;
        let subject = Name::from_x509(parsed.subject())?;
        let issuer = Name::from_x509(parsed.issuer())?;
        Ok(Self(Arc::new(Facts {
            der: der.to_vec(),
            serial: hex::encode_upper(parsed.serial.to_bytes_be()),
            not_before: Timestamp(parsed.validity().not_before.timestamp()),
            not_after: Timestamp(parsed.validity().not_after.timestamp()),
            role: role(&parsed, subject.added_common_name(&issuer))?,
            subject,
            issuer,
            decoded: OnceLock::new(),
        })))
    }

    /// Keeps OpenSSL's form too, since decoding it again is costly.
    pub fn from_openssl(certificate: &X509Ref) -> Result<Self, PkiError> {
        let this = Self::from_der(&certificate.to_der()?)?;
        this.0.decoded.get_or_init(|| certificate.to_owned());
        Ok(this)
    }

    pub fn der(&self) -> &[u8] {
        &self.0.der
    }

    /// In hexadecimal, as OpenSSL prints it.
    pub fn serial(&self) -> &str {
        &self.0.serial
    }

    pub fn subject(&self) -> &Name {
        &self.0.subject
    }

    pub fn issuer(&self) -> &Name {
        &self.0.issuer
    }

    pub fn not_before(&self) -> Timestamp {
        self.0.not_before
    }

    pub fn not_after(&self) -> Timestamp {
        self.0.not_after
    }

    /// Among copies of one CA: one that is in date, then a root before a cross-certificate.
    pub(super) fn preference(&self) -> impl Ord + use<> {
        (self.not_after() > Timestamp::now(), self.subject() == self.issuer(), self.not_after())
    }

    /// `None` unless this is a proxy in a language that we understand.
    pub fn proxy_kind(&self) -> Option<ProxyKind> {
        match self.0.role {
            Role::Proxy { kind, .. } => Some(kind),
            _ => None,
        }
    }

    pub fn describe_role(&self) -> &'static str {
        match self.0.role {
            Role::Ordinary if self.parsed().is_ok_and(|parsed| parsed.is_ca()) => "CA certificate",
            Role::Ordinary => "end-entity certificate",
            Role::Proxy { kind: ProxyKind::Full, .. } => "full proxy",
            Role::Proxy { kind: ProxyKind::Limited, .. } => "limited proxy",
            Role::Proxy { kind: ProxyKind::Independent, .. } => "independent proxy",
            Role::ProxyInUnknownLanguage(_) => "restricted proxy",
            Role::PreRfcProxy => "pre-RFC proxy",
        }
    }

    /// SHA-256, as `openssl x509 -fingerprint -sha256` prints it.
    pub fn fingerprint(&self) -> String {
        Sha256::digest(self.der())
            .iter()
            .map(|byte| format!("{byte:02X}"))
            .collect::<Vec<_>>()
            .join(":")
    }

    pub fn public_key(&self) -> Result<PKey<Public>, PkiError> {
        let key = self.openssl()?.public_key();
        key.map_err(|_| PkiError::malformed("certificate", "its public key cannot be read"))
    }

    pub(super) fn is_signed_by(&self, issuer: &Self) -> bool {
        let check = || Ok::<_, PkiError>(self.openssl()?.verify(&*issuer.public_key()?)?);
        check().inspect(|_| crate::pki::clear_openssl_errors()).unwrap_or(false)
    }

    /// Refuses a key that would be costly to decode or to use.
    pub fn openssl(&self) -> Result<&X509, PkiError> {
        if self.0.decoded.get().is_none() {
            cost::check_certificate(self.der()).ok_or_else(bad_der)??;
        }
        self.openssl_at_any_cost()
    }

    /// For a CA that the operator has installed. [`Certificate::openssl`] then gives the same.
    pub(super) fn openssl_at_any_cost(&self) -> Result<&X509, PkiError> {
        if let Some(decoded) = self.0.decoded.get() {
            return Ok(decoded);
        }
        let decoded = X509::from_der(self.der()).map_err(|_| bad_der())?;
        Ok(self.0.decoded.get_or_init(|| decoded))
    }

    pub(super) fn role(&self) -> &Role {
        &self.0.role
    }

    pub(super) fn parsed(&self) -> Result<X509Certificate<'_>, PkiError> {
        parse(self.der())
    }
}

impl PartialEq for Certificate {
    fn eq(&self, other: &Self) -> bool {
        self.der() == other.der()
    }
}

fn bad_der() -> PkiError {
    PkiError::malformed("certificate", "it is not valid DER")
}

fn parse(der: &[u8]) -> Result<X509Certificate<'_>, PkiError> {
    match X509Certificate::from_der(der) {
        Ok(([], parsed)) => Ok(parsed),
        _ => Err(bad_der()),
    }
}

/// The value of an extension. Two of one kind are an error, since two readers
/// might each pick a different one.
pub(super) fn extension<'a>(
    certificate: &X509Certificate<'a>,
    oid: &str,
) -> Result<Option<&'a [u8]>, PkiError> {
    let mut found = certificate.extensions().iter().filter(|each| each.oid.to_id_string() == oid);
    match (found.next(), found.next()) {
        (first, None) => Ok(first.map(|extension| extension.value)),
        _ => Err(PkiError::malformed("certificate", format!("extension {oid} appears twice"))),
    }
}

fn role(certificate: &X509Certificate<'_>, added_name: Option<&str>) -> Result<Role, PkiError> {
    let Some(info) = extension(certificate, PROXY_CERT_INFO)? else {
        let pre_rfc = matches!(added_name, Some("proxy" | "limited proxy"))
            || extension(certificate, DRAFT_PROXY_CERT_INFO)?.is_some();
        return Ok(if pre_rfc { Role::PreRfcProxy } else { Role::Ordinary });
    };
    let (path_length, language) = yasna::parse_der(info, |info| {
        info.read_sequence(|info| {
            let path_length = info.read_optional(|length| length.read_u64())?;
            let language = info.next().read_sequence(|policy| {
                let language = policy.next().read_oid()?;
                policy.read_optional(|text| text.read_bytes())?;
                Ok(language)
            })?;
            Ok((path_length, language))
        })
    })
    .map_err(|_| PkiError::malformed("certificate", "its proxyCertInfo cannot be read"))?;

    let known = [ProxyKind::Full, ProxyKind::Limited, ProxyKind::Independent];
    Ok(match known.into_iter().find(|kind| kind.language() == language) {
        Some(kind) => Role::Proxy { kind, path_length },
        None => Role::ProxyInUnknownLanguage(language.to_string()),
    })
}
