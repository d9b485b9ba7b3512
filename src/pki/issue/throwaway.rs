//! A throw-away CA, for the demo and for unit tests.

use std::path::Path;
use std::time::Duration;

use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, IsCa, Issuer, KeyUsagePurpose,
    SerialNumber,
};
use time::OffsetDateTime;

use super::proxy::CLOCK_SKEW;
use crate::base::files::FileError;
#[cfg(test)]
use crate::pki::keys::key;
use crate::pki::keys::key::{PrivateKey, RcgenKey};
use crate::pki::trust::authority_files;
use crate::pki::{Certificate, Chain, PkiError, Signer};

const ORGANISATION: &str = "Procura Demo";
const VALIDITY: Duration = Duration::from_secs(30 * 24 * 3600);

/// Its key exists only in memory, so nothing more can be issued once it is dropped.
pub struct ThrowawayCa {
    certificate: Certificate,
    issuer: Issuer<'static, RcgenKey>,
}

impl ThrowawayCa {
    pub fn new(key: &PrivateKey) -> Result<Self, PkiError> {
        let key = RcgenKey::new(key)?;
        let mut params = template("Throw-away CA", &[])?;
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        let certificate = Certificate::from_der(params.self_signed(&key).map_err(failed)?.der())?;
        Ok(Self { certificate, issuer: Issuer::new(params, key) })
    }

    /// Certifies `key` as `/O=Procura Demo/CN=common_name`, and as a server of `hosts`.
    pub fn issue(
        &self,
        common_name: &str,
        hosts: &[&str],
        key: PrivateKey,
    ) -> Result<Signer, PkiError> {
        let mut params = template(common_name, hosts)?;
        params.key_usages =
            vec![KeyUsagePurpose::DigitalSignature, KeyUsagePurpose::KeyEncipherment];
        let certificate = params.signed_by(&RcgenKey::new(&key)?, &self.issuer).map_err(failed)?;
        Signer::new(Chain::from_der(&[certificate.der()])?, key)
    }

    /// Adds this CA and its signing policy to a trust directory.
    pub fn install(&self, directory: &Path) -> Result<(), FileError> {
        authority_files::add(directory, &self.certificate, &format!("/O={ORGANISATION}/*"))
    }
}

fn template(common_name: &str, hosts: &[&str]) -> Result<CertificateParams, PkiError> {
    let hosts: Vec<String> = hosts.iter().map(ToString::to_string).collect();
    let mut params = CertificateParams::new(hosts).map_err(failed)?;
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::OrganizationName, ORGANISATION);
    params.distinguished_name.push(DnType::CommonName, common_name);
    params.not_before = OffsetDateTime::now_utc() - CLOCK_SKEW;
    params.not_after = params.not_before + VALIDITY;
    let mut serial = [0; 16];
    openssl::rand::rand_bytes(&mut serial)?;
    params.serial_number = Some(SerialNumber::from_slice(&serial));
    params.key_identifier_method = rcgen::KeyIdMethod::PreSpecified(serial.to_vec());
    Ok(params)
}

fn failed(error: rcgen::Error) -> PkiError {
    PkiError::malformed("certificate", error)
}

/// A trust directory with one CA, and whatever that CA issues.
#[cfg(test)]
pub struct TestPki {
    pub ca: ThrowawayCa,
    pub directory: tempfile::TempDir,
    pub trust: std::sync::Arc<crate::pki::TrustStore>,
}

#[cfg(test)]
impl TestPki {
    pub fn new() -> Self {
        let ca = ThrowawayCa::new(&key::generate_p256().unwrap()).unwrap();
        let directory = tempfile::tempdir().unwrap();
        ca.install(directory.path()).unwrap();
        let trust = crate::pki::TrustStore::load(directory.path()).unwrap().into();
        Self { ca, directory, trust }
    }

    pub fn user(&self, common_name: &str) -> Signer {
        self.ca.issue(common_name, &[], key::generate_p256().unwrap()).unwrap()
    }

    pub fn verified(&self, signer: &Signer) -> crate::pki::VerifiedChain {
        self.trust.verify(signer.chain(), crate::base::clock::Timestamp::now()).unwrap()
    }

    pub fn proxy(issuer: &Signer, terms: crate::pki::issue::proxy::Terms) -> Signer {
        let key = key::generate_p256().unwrap();
        let chain = crate::pki::issue::proxy::issue(
            issuer,
            &key,
            terms,
            crate::base::clock::Timestamp::now(),
        );
        Signer::new(chain.unwrap(), key).unwrap()
    }
}
