//! What a trust directory holds for each of its CAs.

use super::{Certificate, TrustStore, crl};
use crate::clock::Timestamp;

pub struct Standing<'a> {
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
    pub fn standings(&self) -> impl Iterator<Item = Standing<'_>> {
        self.authorities.iter().filter_map(|authority| {
            let hash = authority.openssl().ok()?.subject_name_hash();
            let mut policies = self.signing_policies.get(&hash).into_iter().flatten();
            let has_signing_policy = policies.any(|policy| policy.governs(authority.subject()));
            let crl = match self.crls.get(&hash) {
                None => CrlState::Absent,
                Some(crls) if crls.damage.is_some() => CrlState::Unreadable,
                Some(crls) => {
                    let key = authority.public_key().ok();
                    let signed = key.iter().flat_map(|key| crls.signed_by(key));
                    let newest = signed.map(crl::next_update).max();
                    newest.map_or(CrlState::WronglySigned, CrlState::FreshUntil)
                }
            };
            Some(Standing { authority, has_signing_policy, crl })
        })
    }
}
