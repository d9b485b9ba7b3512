//! OCSP's question about one certificate, and judging the answer (RFC 6960).

use openssl::hash::MessageDigest;
use openssl::ocsp::{
    OcspCertId, OcspCertStatus, OcspFlag, OcspRequest, OcspResponse, OcspResponseStatus,
};
use openssl::stack::Stack;
use openssl::x509::verify::X509VerifyFlags;
use time::PrimitiveDateTime;
use time::macros::format_description;
use x509_parser::extensions::{GeneralName, ParsedExtension};
use x509_parser::oid_registry::OID_PKIX_ACCESS_DESCRIPTOR_OCSP;

use super::store::anchors;
use crate::base::clock::Timestamp;
use crate::pki::issue::proxy::CLOCK_SKEW;
use crate::pki::{Certificate, PkiError};

/// In seconds, for an answer that states no end. There is no nonce, so this bounds a replay.
const MAX_AGE: u32 = 3600;

pub struct OcspQuestion<'a> {
    pub certificate: &'a Certificate,
    pub issuer: &'a Certificate,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum OcspStatus {
    Good,
    Revoked,
    /// Why nothing is known.
    Unknown(String),
}

impl OcspQuestion<'_> {
    /// The responders that the certificate names.
    pub fn addresses(&self) -> Vec<String> {
        let Ok(parsed) = self.certificate.parsed() else { return Vec::new() };
        let all = parsed.extensions().iter().filter_map(|each| match each.parsed_extension() {
            ParsedExtension::AuthorityInfoAccess(access) => Some(&access.accessdescs),
            _ => None,
        });
        let responders =
            all.flatten().filter(|each| each.access_method == OID_PKIX_ACCESS_DESCRIPTOR_OCSP);
        responders
            .filter_map(|each| {
                if let GeneralName::URI(uri) = each.access_location {
                    Some(uri.into())
                } else {
                    None
                }
            })
            .collect()
    }

    pub fn to_der(&self) -> Result<Vec<u8>, PkiError> {
        let mut request = OcspRequest::new()?;
        request.add_id(self.id()?)?;
        Ok(request.to_der()?)
    }

    /// The status, and its `nextUpdate`. The signer must be the CA, one that the CA has given
    /// the OCSPSigning usage, or one of `signers`.
    pub fn judge(
        &self,
        answer: &[u8],
        signers: &[Certificate],
    ) -> Result<(OcspStatus, Option<Timestamp>), PkiError> {
        let refused = |cause: &str| PkiError::malformed("OCSP answer", cause);
        let answer = OcspResponse::from_der(answer).map_err(|_| refused("it is not DER"))?;
        if answer.status() != OcspResponseStatus::SUCCESSFUL {
            let cause = format!("the responder declines, with status {}", answer.status().as_raw());
            return Ok((OcspStatus::Unknown(cause), None));
        }
        let (answer, mut trusted) = (answer.basic()?, Stack::new()?);
        for signer in signers.iter().chain([self.issuer]) {
            trusted.push(signer.openssl()?.clone())?;
        }
        let issuer = anchors(std::slice::from_ref(self.issuer), X509VerifyFlags::PARTIAL_CHAIN)?;
        let verified =
            answer.verify(&trusted, &issuer, OcspFlag::TRUST_OTHER | OcspFlag::NO_EXPLICIT);
        crate::pki::clear_openssl_errors();
        verified.map_err(|_| refused("its signer may not speak for this CA"))?;

        let found = answer
            .find_status(&*self.id()?)
            .ok_or_else(|| refused("it is about another certificate"))?;
        let until = found.next_update().map(|time| read_time(&time.to_string()));
        let until = until
            .map(|time| time.ok_or_else(|| refused("its nextUpdate is no time")))
            .transpose()?;
        let is_fresh = found
            .check_validity(CLOCK_SKEW.as_secs() as u32, until.is_none().then_some(MAX_AGE))
            .is_ok();
        let status = match found.status {
            // However old the news is.
            OcspCertStatus::REVOKED => OcspStatus::Revoked,
            _ if !is_fresh => return Err(refused("it is out of date")),
            OcspCertStatus::GOOD => OcspStatus::Good,
            _ => OcspStatus::Unknown("the responder does not know it".into()),
        };
        Ok((status, until))
    }

    /// SHA-1 only names the certificate here, and is what every responder takes.
    fn id(&self) -> Result<OcspCertId, PkiError> {
        Ok(OcspCertId::from_cert(
            MessageDigest::sha1(),
            self.certificate.openssl()?,
            self.issuer.openssl()?,
        )?)
    }
}

/// The binding offers this kind of time only as OpenSSL prints it.
fn read_time(printed: &str) -> Option<Timestamp> {
    let layout = format_description!(
        "[month repr:short] [day padding:space] [hour]:[minute]:[second][optional [.[subsecond]]] [year] GMT"
    );
    Some(Timestamp(PrimitiveDateTime::parse(printed, layout).ok()?.assume_utc().unix_timestamp()))
}

#[cfg(test)]
#[test]
fn times_are_read_with_or_without_a_fraction() {
    assert_eq!(read_time("Jan  2 00:00:01 1970 GMT"), Some(Timestamp(86_401)));
    assert_eq!(read_time("Jan 11 00:00:01.25 1970 GMT"), Some(Timestamp(864_001)));
}
