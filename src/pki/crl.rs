//! Certificate revocation lists from the trust directory.

use openssl::asn1::{Asn1Time, Asn1TimeRef};
use openssl::x509::{CrlStatus, X509Crl};

use super::key::PublicKey;
use super::{Certificate, PkiError, Untrusted, pem};
use crate::clock::Timestamp;
use crate::text;

/// The CRL files under one name hash. One that cannot be read is kept as an
/// error, so that damage shuts its CA out instead of hiding revocations.
#[derive(Default)]
pub(super) struct Crls {
    pub(super) lists: Vec<X509Crl>,
    pub(super) damage: Option<String>,
}

impl Crls {
    /// Takes DER or PEM.
    pub(super) fn add(&mut self, file: &[u8]) -> Result<(), PkiError> {
        let decode = |der: &[u8]| {
            X509Crl::from_der(der).map_err(|_| PkiError::malformed("CRL", "it is not valid DER"))
        };
        if let Ok(list) = decode(file) {
            self.lists.push(list);
            return Ok(());
        }
        let file = text::normalise(file).map_err(|error| PkiError::malformed("CRL", error))?;
        let mut blocks = pem::blocks(file.expose())?;
        blocks.retain(|block| block.label == b"X509 CRL");
        for block in &blocks {
            self.lists.push(decode(block.decode()?.expose())?);
        }
        if blocks.is_empty() { Err(PkiError::Missing("CRL")) } else { Ok(()) }
    }

    pub(super) fn signed_by(&self, key: &PublicKey) -> impl Iterator<Item = &X509Crl> {
        self.lists.iter().filter(|list| {
            list.verify(key).inspect(|_| super::clear_openssl_errors()).unwrap_or(false)
        })
    }

    /// Fails if `certificate` is revoked or nobody can tell. Otherwise says how
    /// long that answer holds.
    pub(super) fn check(
        &self,
        certificate: &Certificate,
        issuer: &Certificate,
        now: Timestamp,
    ) -> Result<Timestamp, Untrusted> {
        let unusable = |cause: &dyn ToString| Untrusted::CrlUnusable {
            issuer: issuer.subject().clone(),
            cause: cause.to_string(),
        };
        if let Some(damage) = &self.damage {
            return Err(unusable(damage));
        }
        let key = issuer.public_key().map_err(|error| unusable(&error))?;
        let serial = certificate.openssl().map_err(|error| unusable(&error))?.serial_number();

        let mut fresh_until = None;
        for list in self.signed_by(&key) {
            if let CrlStatus::Revoked(entry) = list.get_by_serial(serial) {
                let at = timestamp(entry.revocation_date()).min(now);
                return Err(Untrusted::Revoked { subject: certificate.subject().clone(), at });
            }
            fresh_until = fresh_until.max(Some(next_update(list)));
        }
        match fresh_until {
            None => Err(unusable(&"that CA did not sign it")),
            Some(at) if at < now => {
                Err(Untrusted::CrlExpired { issuer: issuer.subject().clone(), at })
            }
            Some(at) => Ok(at),
        }
    }
}

pub(super) fn next_update(list: &X509Crl) -> Timestamp {
    list.next_update().map_or(Timestamp::NEVER, timestamp)
}

/// An unreadable time counts as long past, which fails closed.
fn timestamp(time: &Asn1TimeRef) -> Timestamp {
    let since_epoch = Asn1Time::from_unix(0).and_then(|epoch| epoch.diff(time));
    Timestamp(since_epoch.map_or(0, |span| i64::from(span.days) * 86_400 + i64::from(span.secs)))
}
