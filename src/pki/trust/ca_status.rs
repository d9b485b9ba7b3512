//! What a trust directory holds for each of its CAs.

use crate::base::clock::Timestamp;
use crate::pki::{Certificate, TrustStore};

pub struct CaStatus<'a> {
    pub authority: &'a Certificate,
    pub has_signing_policy: bool,
    pub crl: CrlState,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CrlState {
    Absent,
    Unreadable,
    WronglySigned,
    FreshUntil(Timestamp),
}

impl TrustStore {
    /// By the hash of each CA that has a CRL. One that cannot be used ended in 1970.
    pub fn crl_ends(&self) -> &[(u32, Timestamp)] {
        let end = |CaStatus { authority, crl, .. }: CaStatus<'_>| {
            let end = match crl {
                CrlState::Absent => return None,
                CrlState::FreshUntil(end) => end,
                CrlState::Unreadable | CrlState::WronglySigned => Timestamp(0),
            };
            Some((authority.openssl().ok()?.subject_name_hash(), end))
        };
        // Anybody may ask, and the first answer checks every signature.
        self.crl_ends.get_or_init(|| self.ca_statuses().filter_map(end).collect())
    }

    pub fn ca_statuses(&self) -> impl Iterator<Item = CaStatus<'_>> {
        self.authorities.iter().filter_map(|authority| {
            let hash = authority.openssl().ok()?.subject_name_hash();
            let mut policies = self.signing_policies.get(&hash).into_iter().flatten();
            let has_signing_policy = policies.any(|policy| policy.governs(authority.subject()));
            let crl = match self.crls.get(&hash) {
                None => CrlState::Absent,
                Some(crls) if crls.damage.is_some() => CrlState::Unreadable,
                Some(crls) => {
                    let end = |key| {
                        let for_users = crls.fresh_until(&key, |scope| scope.users);
                        for_users.min(crls.fresh_until(&key, |scope| scope.authorities))
                    };
                    let end = authority.public_key().ok().and_then(end);
                    end.map_or(CrlState::WronglySigned, CrlState::FreshUntil)
                }
            };
            Some(CaStatus { authority, has_signing_policy, crl })
        })
    }
}
