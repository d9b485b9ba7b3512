//! Certificate revocation lists from the trust directory.

use std::sync::OnceLock;

use openssl::asn1::{Asn1Time, Asn1TimeRef};
use openssl::x509::{CrlStatus, X509Crl};

use super::crl_scope::Scope;
use crate::base::clock::Timestamp;
use crate::base::text;
use crate::pki::keys::key::PublicKey;
use crate::pki::{Certificate, PkiError, Untrusted, pem};

/// The CRL files under one name hash. One that cannot be read is kept as an
/// error, so that damage shuts its CA out instead of hiding revocations.
#[derive(Default)]
pub(in crate::pki) struct Crls {
    pub(in crate::pki) lists: Vec<Crl>,
    pub(super) damage: Option<String>,
}

pub struct Crl {
    pub(in crate::pki) list: X509Crl,
    pub(in crate::pki) scope: Scope,
    /// Checking the signature hashes the whole list, which may be megabytes.
    signer: OnceLock<PublicKey>,
}

impl Crl {
    fn from_der(der: &[u8]) -> Result<Self, PkiError> {
        let read = X509Crl::from_der(der).ok().map(|list| (list, Scope::of(der)));
        let (list, scope) = read.ok_or(PkiError::malformed("CRL", "it is not valid DER"))?;
        Ok(Self { list, scope, signer: OnceLock::new() })
    }

    fn is_signed_by(&self, key: &PublicKey) -> bool {
        let is_signed = self.signer.get().is_some_and(|signer| signer.public_eq(key))
            || self.list.verify(key).unwrap_or(false);
        crate::pki::clear_openssl_errors();
        is_signed.then(|| self.signer.get_or_init(|| key.clone())).is_some()
    }

    pub(in crate::pki) fn next_update(&self) -> Timestamp {
        self.list.next_update().map_or(Timestamp::NEVER, timestamp)
    }
}

impl Crls {
    /// Takes DER or PEM.
    pub(in crate::pki) fn add(&mut self, file: &[u8]) -> Result<(), PkiError> {
        if let Ok(list) = Crl::from_der(file) {
            self.lists.push(list);
            return Ok(());
        }
        let file = text::normalise(file).map_err(|error| PkiError::malformed("CRL", error))?;
        let mut blocks = pem::blocks(file.expose())?;
        blocks.retain(|block| block.label == b"X509 CRL");
        for block in &blocks {
            self.lists.push(Crl::from_der(block.decode()?.expose())?);
        }
        if blocks.is_empty() { Err(PkiError::Missing("CRL")) } else { Ok(()) }
    }

    fn signed_by(&self, key: &PublicKey) -> impl Iterator<Item = &Crl> {
        self.lists.iter().filter(|list| list.is_signed_by(key))
    }

    /// Only a list that covers a certificate can say that it is still good (RFC 5280, 6.3.3).
    /// Where none does, they must all be fresh.
    pub(in crate::pki) fn fresh_until(
        &self,
        key: &PublicKey,
        covers: impl Fn(&Scope) -> bool,
    ) -> Option<Timestamp> {
        let covering = self.signed_by(key).filter(|list| covers(&list.scope));
        covering.map(Crl::next_update).max().or(self.signed_by(key).map(Crl::next_update).min())
    }

    pub(in crate::pki) fn cover(&self, certificate: &Certificate) -> bool {
        self.lists.iter().any(|list| list.scope.covers(certificate))
    }

    /// Fails if `certificate` is revoked or nobody can tell. Otherwise says how
    /// long that answer holds.
    pub(in crate::pki) fn check(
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
        for Crl { list, .. } in self.signed_by(&key) {
            if let CrlStatus::Revoked(entry) = list.get_by_serial(serial) {
                let at = timestamp(entry.revocation_date()).min(now);
                return Err(Untrusted::Revoked { subject: certificate.subject().clone(), at });
            }
        }
        match self.fresh_until(&key, |scope| scope.covers(certificate)) {
            None => Err(unusable(&"that CA did not sign it")),
            Some(at) if at < now => {
                Err(Untrusted::CrlExpired { issuer: issuer.subject().clone(), at })
            }
            Some(at) => Ok(at),
        }
    }
}

/// An unreadable time counts as long past, which fails closed.
fn timestamp(time: &Asn1TimeRef) -> Timestamp {
    let since_epoch = Asn1Time::from_unix(0).and_then(|epoch| epoch.diff(time));
    Timestamp(since_epoch.map_or(0, |span| i64::from(span.days) * 86_400 + i64::from(span.secs)))
}
