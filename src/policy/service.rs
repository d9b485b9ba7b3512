//! Callers that prove themselves with something other than a certificate.
//!
//! They can only draw proxies, and only as trusted retrievers. A pattern reaches
//! them only by naming their kind, so no existing `*` starts to admit them.

use std::time::Duration;

use super::principal::Allowance;
use super::rule::List;
use super::{Caller, Denial, Policy, Proof, Requirement, Rule, Wanted};
use crate::base::text::Text;
use crate::protocol::{CredentialId, Patterns};

impl Caller {
    pub fn check_username(&self, username: &Text) -> Result<(), Denial> {
        let is_named = |all: &[Allowance]| all.iter().any(|each| each.id.username == *username);
        if self.allowances.as_deref().is_none_or(is_named) {
            Ok(())
        } else {
            Err(Denial::NotInTicket)
        }
    }

    /// The longest proxy that the caller's ticket allows of `id`, if it has a ticket and that sets one.
    pub fn allowance_for(&self, id: &CredentialId) -> Result<Option<Duration>, Denial> {
        let Some(allowances) = &self.allowances else {
            return Ok(None);
        };
        let limits = allowances.iter().filter(|each| each.id == *id).map(|each| each.max_lifetime);
        limits.max_by_key(|limit| limit.unwrap_or(Duration::MAX)).ok_or(Denial::NotInTicket)
    }
}

impl Policy {
    /// Unlike a certificate, a service must be named twice: an empty default list admits none.
    pub(super) fn admit_service(
        &self,
        caller: &Caller,
        wanted: Wanted,
        patterns: &Patterns,
    ) -> Result<Rule, Denial> {
        const TRUSTED: List = List::TrustedRetrievers;
        if wanted != Wanted::Proxy {
            return Err(Denial::OnlyProxies(caller.principal.clone()));
        }
        let verdict = match self.consult(TRUSTED, caller, patterns) {
            Ok(Rule::Server(_)) => Err(Rule::Default(TRUSTED)),
            other => other,
        };
        verdict.map_err(|rule| Denial::NotListed(caller.principal.clone(), rule))
    }

    /// Trust stands in for no passphrase, and for nothing that is required.
    pub(super) fn proof_from_service(&self, has_passphrase: bool) -> Proof {
        match (has_passphrase, self.pam == Requirement::Required) {
            _ if self.sasl == Requirement::Required => Proof::Sasl,
            (true, true) => Proof::PassphraseAndPassword,
            (true, false) => Proof::Passphrase,
            (false, true) => Proof::Password,
            (false, false) => Proof::Nothing,
        }
    }
}
