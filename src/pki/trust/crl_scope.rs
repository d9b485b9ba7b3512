//! Which of a CA's certificates a CRL speaks for in full (RFC 5280, 5.2.4 and 5.2.5).

use x509_parser::asn1_rs::{Class, FromDer};
use x509_parser::extensions::{DistributionPointName, GeneralName, ParsedExtension, X509Extension};
use x509_parser::oid_registry::OID_X509_EXT_DELTA_CRL_INDICATOR;

use crate::pki::Certificate;
use crate::pki::der::{elements, sequence};

/// The default is nothing.
#[derive(Default)]
pub struct Scope {
    pub users: bool,
    pub authorities: bool,
    /// Where a CA splits its list, the names of this part.
    points: Vec<String>,
}

impl Scope {
    /// The entries are passed over unread, for there may be very many.
    pub fn of(crl: &[u8]) -> Self {
        let read = || {
            let mut scope = Self { users: true, authorities: true, points: Vec::new() };
            let fields = elements(sequence(crl)?.first()?.data)?;
            let Some(tagged) = fields.last().filter(|last| last.class() == Class::ContextSpecific)
            else {
                return Some(scope);
            };
            let mut rest = elements(tagged.data)?.first()?.data;
            while !rest.is_empty() {
                let extension;
                (rest, extension) = X509Extension::from_der(rest).ok()?;
                match extension.parsed_extension() {
                    ParsedExtension::IssuingDistributionPoint(point) => {
                        let is_whole = point.only_some_reasons.is_none()
                            && !point.only_contains_attribute_certs;
                        scope.users = is_whole && !point.only_contains_ca_certs;
                        scope.authorities = is_whole && !point.only_contains_user_certs;
                        scope.points = names(point.distribution_point.as_ref());
                    }
                    _ if extension.oid == OID_X509_EXT_DELTA_CRL_INDICATOR => return None,
                    ParsedExtension::UnsupportedExtension { .. }
                    | ParsedExtension::ParseError { .. }
                        if extension.critical =>
                    {
                        return None;
                    }
                    _ => {}
                }
            }
            Some(scope)
        };
        read().unwrap_or_default()
    }

    pub fn covers(&self, certificate: &Certificate) -> bool {
        let Ok(parsed) = certificate.parsed() else { return false };
        let mut own = Vec::new();
        for extension in parsed.extensions() {
            if let ParsedExtension::CRLDistributionPoints(points) = extension.parsed_extension() {
                own.extend(
                    points.iter().flat_map(|point| names(point.distribution_point.as_ref())),
                );
            }
        }
        // Every certificate also has its issuer's name for a point (RFC 5280, 6.3.3).
        own.push(GeneralName::DirectoryName(parsed.issuer().clone()).to_string());
        let is_its_part =
            self.points.is_empty() || own.iter().any(|name| self.points.contains(name));
        is_its_part && if parsed.is_ca() { self.authorities } else { self.users }
    }
}

fn names(point: Option<&DistributionPointName<'_>>) -> Vec<String> {
    match point {
        Some(DistributionPointName::FullName(all)) => all.iter().map(ToString::to_string).collect(),
        Some(relative) => vec![format!("{relative:?}")],
        None => Vec::new(),
    }
}
