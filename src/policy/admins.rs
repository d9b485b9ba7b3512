//! Who may administer the server from afar.

use super::{Caller, Policy, Principal};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NotAdmin {
    #[error("Only the holder of a certificate can match admin_clients.")]
    NoCertificate,
    #[error("A limited or independent proxy is never an admin.")]
    Restricted,
    #[error("\"{0}\" does not match admin_clients.")]
    NotListed(Principal),
}

impl Policy {
    /// No pattern admits `<anonymous>` or a service, and no directive lifts a proxy's limit.
    pub fn admit_admin<'a>(&self, caller: &'a Caller) -> Result<&'a Principal, NotAdmin> {
        let principal = &caller.principal;
        let Principal::Certificate(name) = principal else {
            return Err(NotAdmin::NoCertificate);
        };
        if caller.limited || caller.end_entity.as_ref() != Some(name) {
            return Err(NotAdmin::Restricted);
        }
        match self.admin_clients.iter().any(|pattern| pattern.admits(caller)) {
            true => Ok(principal),
            false => Err(NotAdmin::NotListed(principal.clone())),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pki::Name;
    use crate::policy::Pattern;
    use crate::policy::principal::Service;

    #[test]
    fn the_widest_patterns_admit_only_a_full_certificate() {
        let widest = ["*", "<anonymous>", "PORTAL:*", "AGENT:*", "TPM:*", "TOKEN:*", "GROUP:*"];
        let admin_clients = widest.map(|source| Pattern::new(&source.into()).unwrap()).into();
        let policy = Policy { admin_clients, ignore_limited_proxy_flag: true, ..Policy::default() };
        let holder = Caller::supposing(&Name::of(&[("CN", "admin")]));
        assert!(policy.admit_admin(&holder).is_ok());
        assert!(Policy::default().admit_admin(&holder).is_err());
        let services = Service::ALL.map(|kind| Caller::service(kind, "x"));
        for caller in services.into_iter().chain([Caller::anonymous(), holder.with_limited_proxy()])
        {
            assert!(policy.admit_admin(&caller).is_err(), "{caller:?}");
        }
    }
}
