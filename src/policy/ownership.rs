//! Who may store credentials, and whose a stored one is.

use std::time::Duration;

use super::{Caller, Denial, Policy, Principal, Rule};
use crate::base::clock::Timestamp;
use crate::base::text::Text;
use crate::pki::Name;

/// A caller that can own credentials: one with a certificate.
#[derive(Clone, Debug)]
pub struct Owner(Name);

impl Owner {
    pub fn of(caller: &Caller) -> Result<Self, Denial> {
        match &caller.principal {
            Principal::Certificate(name) => Ok(Self(name.clone())),
            Principal::Anonymous => Err(Denial::AnonymousOwner),
            service @ Principal::Service(..) => Err(Denial::OnlyProxies(service.clone())),
        }
    }

    pub fn name(&self) -> &Name {
        &self.0
    }

    /// `recorded` may be in the spelling of an older server.
    pub fn is(&self, recorded: &Text) -> bool {
        self.0.is_spelled(recorded.as_bytes())
    }
}

impl Policy {
    /// For PUT, STORE and DESTROY.
    pub fn admit_depositor(&self, caller: &Caller) -> Result<Owner, Denial> {
        if !self.ask(Rule::AcceptedCredentials, &self.accepted_credentials, caller) {
            return Err(Denial::NotAccepted(caller.principal.clone()));
        }
        Owner::of(caller)
    }

    /// Whole hours are compared, so a client whose clock runs ahead can still
    /// ask for exactly the limit.
    pub fn check_stored_lifetime(&self, expires: Timestamp, now: Timestamp) -> Result<(), Denial> {
        let hours = |span: Duration| span.as_secs() / 3600;
        match (hours(expires.since(now)), self.max_cred_lifetime.map(hours)) {
            (asked, Some(allowed)) if asked > allowed => {
                Err(Denial::LivesTooLong { asked, allowed })
            }
            _ => Ok(()),
        }
    }
}
