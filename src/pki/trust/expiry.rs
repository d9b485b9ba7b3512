//! When a stored chain stops being usable, found without checking its signatures.

use openssl::bn::BigNum;
use openssl::x509::CrlStatus;

use crate::base::clock::Timestamp;
use crate::pki::{Certificate, Chain, TrustStore, Untrusted};

fn latest_issuer<'a>(all: &'a [Certificate], of: &Certificate) -> Option<&'a Certificate> {
    all.iter().filter(|ca| ca.subject() == of.issuer()).max_by_key(|ca| ca.preference())
}

impl TrustStore {
    /// The chain's end, a CA's end or a revocation, whichever is first. Only for
    /// telling an owner: it proves nothing, and costs far less than verifying.
    pub fn usable_until(&self, chain: &Chain, now: Timestamp) -> Timestamp {
        let path = self.by_names(chain);
        if !path.iter().any(|certificate| self.may_be_revoked(certificate)) {
            return path.iter().map(|each| each.not_after()).fold(Timestamp::NEVER, Ord::min);
        }
        match self.verify(chain, now) {
            Ok(verified) => verified.expires(),
            Err(Untrusted::Revoked { at, .. } | Untrusted::Expired { at, .. }) => {
                at.min(chain.not_after())
            }
            Err(_) => chain.not_after(),
        }
    }

    /// When a certificate that the chain itself supplies to its path ends. The trust directory's
    /// own are left out, since its operator can renew them.
    pub fn end_of(&self, chain: &Chain) -> Timestamp {
        let supplied =
            self.by_names(chain).into_iter().filter(|each| !self.authorities.contains(each));
        supplied.map(Certificate::not_after).fold(chain.not_after(), Ord::min)
    }

    fn by_names<'a>(&'a self, chain: &'a Chain) -> Vec<&'a Certificate> {
        let mut path: Vec<_> = chain.own().collect();
        let above = |top| self.issuer_of(top).or_else(|| latest_issuer(chain.issuers(), top));
        while let Some(ca) = path.last().copied().and_then(above)
            && !path.contains(&ca)
        {
            path.push(ca);
        }
        path
    }

    fn issuer_of(&self, certificate: &Certificate) -> Option<&Certificate> {
        latest_issuer(&self.authorities, certificate)
    }

    /// True in any doubt.
    fn may_be_revoked(&self, certificate: &Certificate) -> bool {
        let is_clear = || {
            let hash = self.issuer_of(certificate)?.openssl().ok()?.subject_name_hash();
            let serial = BigNum::from_hex_str(certificate.serial()).ok()?.to_asn1_integer().ok()?;
            let mut lists = self.crls.get(&hash).into_iter().flat_map(|crls| &crls.lists);
            Some(lists.all(|crl| matches!(crl.list.get_by_serial(&serial), CrlStatus::NotRevoked)))
        };
        certificate.proxy_kind().is_none() && is_clear() != Some(true)
    }
}
