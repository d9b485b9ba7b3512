//! Who may have a certificate from the online CA.
//!
//! The ways in are those to a stored credential that has no passphrase and no
//! patterns of its own, and whose identity is the name that the user maps to.

use super::release::Holder;
use super::rule::List;
use super::{Caller, Denial, Policy, Principal, Proof, Requirement, Rule, Service, Wanted};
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
        if caller.is_service() {
            return false;
        }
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
            return self.certify_bearer(caller, username);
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

    /// A token's bearer is a user of that name, and of no other. PAM and SASL do not know it.
    fn certify_bearer(&self, caller: &Caller, username: &Text) -> Result<Approval, Denial> {
        let (principal, rule) = (caller.principal.clone(), Rule::TokenCertificateClients);
        let is_bearer = matches!(principal, Principal::Service(Service::Token, _));
        if !is_bearer || username.as_bytes() != principal.to_string().as_bytes() {
            return Err(Denial::OnlyProxies(principal));
        }
        match self.ask(rule, &self.token_certificate_clients, caller) {
            true => Ok(Approval { rule, proof: Proof::Nothing }),
            false => Err(Denial::NotListed(principal, rule)),
        }
    }
}
