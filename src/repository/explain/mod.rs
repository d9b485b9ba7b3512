//! How a request would end, for `procura admin explain`.
//!
//! It calls the checks that the commands call, and stops where they would open
//! a key, ask PAM or write. Each proof that is owed is taken to be right.

mod case;
mod report;

pub use case::Case;
pub use report::Report;

use std::net::Ipv4Addr;
use std::path::Path;
use std::sync::Arc;

use crate::audit::Audit;
use crate::base::secret::Secret;
use crate::config::Config;
use crate::pki::TrustStore;
use crate::pki::keys::key::RSA_BITS;
use crate::policy::{Owner, Proof, Rule, Trace, Wanted};
use crate::protocol::{Command, Terms};
use crate::repository::checks::deposit::owned_by;
use crate::repository::checks::release::check_unlocked;
use crate::repository::commands::change_passphrase::changeable_by;
use crate::repository::commands::{get, info};
use crate::repository::step::call::Call;
use crate::repository::step::context::StepContext;
use crate::repository::{Claim, Refusal, Repository, Site, Step};
use crate::store::{Record, Store, StoreError, Stored};
use case::{Explanation, Issue, Permission};

/// Outside a server.
pub async fn explain(
    store: Store,
    storage: &Path,
    mut config: Config,
    trust: TrustStore,
    case: &Case,
) -> std::io::Result<Explanation> {
    config.limits.key_pool_size = 0;
    let site = Site::new(Arc::new(config), Arc::new(trust));
    // No step is sent, so nothing is written to the trail.
    let repository = Repository::start(store, Audit::start(storage)?, site, RSA_BITS)?;
    explain_in(repository, case).await.map_err(std::io::Error::other)
}

pub async fn explain_in(
    repository: Arc<Repository>,
    case: &Case,
) -> Result<Explanation, StoreError> {
    let trace = Trace::default();
    let mut context =
        StepContext::new(repository, Call::new(Ipv4Addr::LOCALHOST.into(), case.caller.clone()));
    // In this context's own copy, so that no real request is traced.
    Arc::make_mut(&mut context.site.config).policy.trace = Some(trace.clone());
    // Policy asks only whether the field is filled.
    let passphrase = if case.offers_password { b"?"[..].into() } else { Secret::default() };
    let claim = Claim { id: case.id.clone(), passphrase };
    let mut dry_run = DryRun { context, case, claim, trace, record: None };

    let mut verdict = dry_run.run().await;
    if let Some(caller) = case.having_answered.clone().filter(|_| is_challenge(&verdict)) {
        dry_run.context.call.caller = caller;
        verdict = dry_run.run().await;
    }
    let DryRun { context, trace, record, .. } = dry_run;
    // The server looks at the credential's state only after the challenge.
    if let Some(record) = record.as_ref().filter(|_| is_challenge(&verdict)) {
        verdict = context.releases().check_usable(record).await.and(verdict);
    }
    let verify =
        |record: &Record| context.site.trust.verify(record.credential.chain(), context.now).err();
    let ban = context.repository.store.ban_on(record.iter().flat_map(Record::parties)).await;
    Ok(Explanation {
        ban: ban?,
        questions: trace.take(),
        fault: record.as_ref().and_then(verify),
        record,
        verdict,
    })
}

fn is_challenge(verdict: &Result<Permission, Refusal>) -> bool {
    verdict.as_ref().is_ok_and(|permission| permission.proof.needs_exchange())
}

struct DryRun<'a> {
    context: StepContext,
    case: &'a Case,
    claim: Claim,
    trace: Trace,
    record: Option<Record>,
}

impl DryRun<'_> {
    async fn run(&mut self) -> Result<Permission, Refusal> {
        let (context, id) = (&mut self.context, &self.case.id);
        context.confirm_caller().await?;
        if self.case.wants_certificate {
            return self.certify().await;
        }
        let stored = match self.case.command {
            Command::Info | Command::GetTrustRoots => None,
            _ => context.repository.store.credential(id).await?,
        };
        self.record = stored.as_ref().map(|stored| stored.record.clone());
        let (rule, proof) = match self.case.command {
            Command::Get => return self.get().await,
            Command::Retrieve => return self.release(self.record.as_ref(), Wanted::Key).await,
            Command::Put | Command::Store => {
                context.deposits().begin_deposit(id.clone(), Terms::default()).await?;
                (Rule::AcceptedCredentials, Proof::Nothing)
            }
            Command::Info => {
                info::List(id.clone()).run(context).await?;
                (Rule::Ownership, Proof::Nothing)
            }
            Command::Destroy => {
                owned_by(
                    &context.deposits().admit_depositor(&id.username).await?,
                    stored.as_ref(),
                )?;
                (Rule::Ownership, Proof::Nothing)
            }
            Command::ChangePassphrase => {
                let owner = Owner::of(&context.call.caller)?;
                check_unlocked(&changeable_by(&owner, stored.as_ref())?.record)?;
                match context.site.config.policy.passphrase_needs_pam() {
                    true => (Rule::Ownership, Proof::PassphraseAndPassword),
                    false => (Rule::Ownership, Proof::Passphrase),
                }
            }
            Command::GetTrustRoots => (
                context.site.config.policy.admit_to_trust_roots(&context.call.caller)?,
                Proof::Nothing,
            ),
        };
        Ok(Permission { rule, proof, issue: None })
    }

    async fn get(&mut self) -> Result<Permission, Refusal> {
        let config = Arc::clone(&self.context.site.config);
        let may_certify =
            self.record.is_none() && config.ca.issuer.is_some() && !self.case.caller.is_service();
        let mut verdict = self.release(self.record.as_ref(), Wanted::Proxy).await;
        let is_settled = |verdict: &Result<_, _>| verdict.is_ok() && !is_challenge(verdict);
        if config.check_multiple_credentials
            && self.case.id.name.is_none()
            && !is_settled(&verdict)
            && !matches!(verdict, Err(Refusal::Locked(_)))
        {
            for Stored { record, .. } in get::candidates(&self.context, &self.claim).await? {
                let other = self.release(Some(&record), Wanted::Proxy).await;
                if is_settled(&other)
                    || get::is_better(other.is_ok(), verdict.as_ref().err(), &self.claim)
                {
                    (verdict, self.record) = (other, Some(record));
                }
                if is_settled(&verdict) {
                    break;
                }
            }
            // Of all that the search asked, only what was asked about its choice is kept.
            self.trace.take();
            verdict = self.release(self.record.as_ref(), Wanted::Proxy).await;
        }
        if verdict.is_err() && may_certify {
            self.record = None;
            return self.certify().await;
        }
        verdict
    }

    async fn release(
        &self,
        record: Option<&Record>,
        wanted: Wanted,
    ) -> Result<Permission, Refusal> {
        let context = &self.context;
        let record = record.ok_or_else(|| context.releases().absence(&self.case.id, wanted))?;
        let grant = context.releases().grant(record, wanted, &self.claim.passphrase)?;
        let mut permission = Permission { rule: grant.rule(), proof: grant.proof(), issue: None };
        let chain = match context.releases().check_usable(record).await {
            Err(_) if permission.proof.needs_exchange() => return Ok(permission),
            usable => usable?,
        };
        if wanted == Wanted::Proxy {
            chain.check_can_delegate().map_err(Refusal::UnusableStored)?;
            permission.issue = Some(Issue {
                kind: if grant.is_limited() || chain.is_limited() {
                    "limited proxy"
                } else {
                    "proxy"
                },
                lifetime: get::lifetime(&grant, &chain, self.case.lifetime, context.now),
            });
        }
        Ok(permission)
    }

    async fn certify(&self) -> Result<Permission, Refusal> {
        let approval = self.context.ca().foresee_applicant(&self.claim).await?;
        let lifetime = self.context.site.config.ca.lifetime(self.case.lifetime);
        let issue = Some(Issue { kind: "certificate", lifetime });
        Ok(Permission { rule: approval.rule(), proof: approval.proof(), issue })
    }
}
