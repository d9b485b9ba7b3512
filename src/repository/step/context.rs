//! What a running step is given, and the checks that it makes from that.

use std::sync::Arc;

use super::call::Call;
use super::record::AuditFields;
use crate::base::clock::Timestamp;
use crate::pki::VerifiedChain;
use crate::protocol::CredentialId;
use crate::repository::ca::certify::Certifier;
use crate::repository::checks::deposit::DepositCheck;
use crate::repository::checks::release::ReleaseCheck;
use crate::repository::checks::{self, refuse_banned};
use crate::repository::passphrase::check::{PassphraseCheck, StepAttempt};
use crate::repository::voms::AttributeFetcher;
use crate::repository::{Refusal, Repository, Site};
use crate::store::Stored;

pub struct StepContext {
    pub(in crate::repository) repository: Arc<Repository>,
    pub(in crate::repository) site: Site,
    pub(in crate::repository) call: Call,
    pub(in crate::repository) now: Timestamp,
    pub(in crate::repository) audit_fields: AuditFields,
    attempt: StepAttempt,
}

impl StepContext {
    pub(in crate::repository) fn new(repository: Arc<Repository>, call: Call) -> Self {
        let (site, now) = (repository.site(), Timestamp::now());
        let (audit_fields, attempt) = Default::default();
        Self { repository, site, call, now, audit_fields, attempt }
    }

    pub(in crate::repository) fn passphrases(&self) -> PassphraseCheck<'_> {
        let Repository { store, work, key_cache, throttle, .. } = &*self.repository;
        let (config, call, attempt) = (&*self.site.config, &self.call, &self.attempt);
        PassphraseCheck { store, work, key_cache, throttle, config, call, attempt }
    }

    pub(in crate::repository) fn releases(&self) -> ReleaseCheck<'_> {
        let (store, site, caller) = (&self.repository.store, &self.site, &self.call.caller);
        ReleaseCheck { store, site, caller, now: self.now, passphrases: self.passphrases() }
    }

    pub(in crate::repository) fn deposits(&self) -> DepositCheck<'_> {
        let (store, site, call) = (&self.repository.store, &self.site, &self.call);
        DepositCheck { store, site, call, now: self.now }
    }

    pub(in crate::repository) fn ca(&self) -> Certifier<'_> {
        let (store, config, call) = (&self.repository.store, &*self.site.config, &self.call);
        Certifier { store, config, call, now: self.now, passphrases: self.passphrases() }
    }

    pub(in crate::repository) fn attributes(&self) -> AttributeFetcher<'_> {
        let Site { config, trust, vomses, .. } = &self.site;
        AttributeFetcher { config: &config.voms, vomses, trust, slots: &self.repository.vo_slots }
    }

    /// The caller's proof must still hold. This comes before every step, and again before a step
    /// acts on something that it has waited for.
    pub(in crate::repository) async fn confirm_caller(&self) -> Result<(), Refusal> {
        let (caller, site) = (&self.call.caller, self.repository.site());
        for (place, chain) in caller.chains().iter().enumerate() {
            let verified =
                site.verify(chain, Timestamp::now()).await.map_err(Refusal::UntrustedCaller)?;
            // The first is the one that it connected with.
            if let (0, [_, ..], Err(why)) = (place, caller.fqans(), verified.attributes()) {
                return Err(Refusal::LapsedAttributes(why.clone()));
            }
        }
        refuse_banned(&self.repository.store, caller.proved_names()).await
    }

    /// A refusal by policy does not say that an `FQAN:` pattern had nothing to match.
    pub(super) fn log_unverified_attributes(&self) {
        if let Some(chain) = self.call.caller.chains().first()
            && let Ok(Err(why)) =
                self.site.trust.verify(chain, self.now).as_ref().map(VerifiedChain::attributes)
        {
            tracing::info!(
                "request {:016x}: no FQAN: pattern can match, since {why}",
                self.call.id
            );
        }
    }

    pub(in crate::repository) async fn read(
        &self,
        id: &CredentialId,
    ) -> Result<Option<Stored>, Refusal> {
        checks::read(&self.repository.store, &self.call, id).await
    }
}
