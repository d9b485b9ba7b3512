//! Who may have a certificate from the online CA.
//!
//! The ways in are those to a stored credential that has no passphrase and no
//! patterns of its own, and whose identity is the name that the user maps to.

use super::release::Holder;
use super::rule::List;
use super::{Caller, Denial, Policy, Proof, Requirement, Rule, Wanted};
use crate::base::text::Text;
use crate::pki::Name;
use crate::protocol::Patterns;

/// Permission to have a certificate, once the proof is given.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Approval {
    rule: Rule,
    proof: Proof,
}

impl Approval {
    pub fn rule(self) -> Rule {
        self.rule
    }

    pub fn proof(self) -> Proof {
        self.proof
    }
}

impl Policy {
    /// Whether [`Policy::certify`] depends on the user's name. If not, the map
    /// need not see a username before its password has been checked.
    pub fn weighs_name(&self, caller: &Caller) -> bool {
        let has = |list| self.consult(list, caller, &Patterns::default()).is_ok();
        let is_trusted = has(List::Retrievers) && has(List::TrustedRetrievers);
        ![self.pam, self.sasl].contains(&Requirement::Required)
            && (is_trusted || has(List::Renewers))
    }

    /// `name` is the one that the user maps to, if that is known.
    pub fn certify(
        &self,
        caller: &Caller,
        username: &Text,
        name: Option<&Name>,
        offers_password: bool,
    ) -> Result<Approval, Denial> {
        if caller.is_service() {
            return Err(Denial::OnlyProxies(caller.principal.clone()));
        }
        let patterns = &Patterns::default();
        self.screen(caller, Wanted::Proxy, patterns)?;
        let holder =
            Holder { username, identity: name, end_entity: name, patterns, has_passphrase: false };
        let (rule, proof) = match self.way_in(caller, &holder, offers_password) {
            Err(Denial::NoProof(principal, rule)) => {
                return Err(Denial::NoProofForAuthority(principal, rule));
            }
            other => other?,
        };
        // A certificate cannot be limited, so it would lift the caller's limit.
        if caller.limited && !self.ignore_limited_proxy_flag {
            return Err(Denial::LimitedCertification);
        }
        Ok(Approval { rule, proof })
    }
}
