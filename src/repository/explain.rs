//! How a request would end, for `procura admin explain`.
//!
//! It calls the checks that the commands call, and stops where they would open
//! a key, ask PAM or write. Each proof that is owed is taken to be right.

use std::net::Ipv4Addr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::checks::deposit::owned_by;
use super::checks::release::check_unlocked;
use super::commands::change_passphrase::changeable_by;
use super::commands::{get, info};
use super::step::Job;
use super::{Call, Claim, Refusal, Repository, Site, Step};
use crate::audit::Audit;
use crate::base::secret::Secret;
use crate::config::Config;
use crate::pki::keys::key::RSA_BITS;
use crate::pki::{TrustStore, Untrusted};
use crate::policy::{Caller, Owner, Proof, Question, Rule, Wanted, Witness};
use crate::protocol::{Command, CredentialId, Terms};
use crate::store::{Ban, Record, Store, Stored};

pub struct Case {
    pub command: Command,
    pub id: CredentialId,
    pub caller: Caller,
    /// The same caller once it has answered the challenge, if it can.
    pub having_answered: Option<Caller>,
    pub offers_password: bool,
    pub lifetime: Option<Duration>,
}

pub struct Explanation {
    pub questions: Vec<Question>,
    /// The stored credential that the verdict is about, and why its chain is refused.
    pub record: Option<Record>,
    pub fault: Option<Untrusted>,
    pub ban: Option<Ban>,
    pub verdict: Result<Leave, Refusal>,
}

pub struct Leave {
    pub rule: Rule,
    pub proof: Proof,
    pub issue: Option<Issue>,
}

/// What a GET would be sent.
pub struct Issue {
    pub kind: &'static str,
    pub lifetime: Duration,
}

pub async fn explain(
    store: Store,
    storage: &Path,
    mut config: Config,
    trust: TrustStore,
    case: &Case,
) -> std::io::Result<Explanation> {
    let witness = Witness::default();
    config.policy.witness = Some(witness.clone());
    config.limits.key_pool_size = 0;
    let site = Site { config: Arc::new(config), trust: Arc::new(trust) };
    // No step is sent, so nothing is written to the trail.
    let repository = Repository::start(store, Audit::start(storage)?, site.clone(), RSA_BITS)?;
    let job =
        Job::new(repository, site, Call::new(Ipv4Addr::LOCALHOST.into(), case.caller.clone()));
    // Policy asks only whether the field is filled.
    let passphrase = if case.offers_password { b"?"[..].into() } else { Secret::default() };
    let claim = Claim { id: case.id.clone(), passphrase };
    let mut trial = Trial { job, case, claim, witness, record: None };

    let mut verdict = trial.run().await;
    if let Some(caller) = case.having_answered.clone().filter(|_| is_challenge(&verdict)) {
        trial.job.call.caller = caller;
        verdict = trial.run().await;
    }
    let Trial { job, witness, record, .. } = trial;
    // The server looks at the credential's state only after the challenge.
    if let Some(record) = record.as_ref().filter(|_| is_challenge(&verdict)) {
        verdict = job.check_usable(record).await.and(verdict);
    }
    let verify = |record: &Record| job.site.trust.verify(record.credential.chain(), job.now).err();
    let ban = job.repository.store.ban_on(record.iter().flat_map(Record::parties)).await;
    Ok(Explanation {
        ban: ban.map_err(std::io::Error::other)?,
        questions: witness.take(),
        fault: record.as_ref().and_then(verify),
        record,
        verdict,
    })
}

fn is_challenge(verdict: &Result<Leave, Refusal>) -> bool {
    verdict.as_ref().is_ok_and(|leave| leave.proof == Proof::Challenge)
}

struct Trial<'a> {
    job: Job,
    case: &'a Case,
    claim: Claim,
    witness: Witness,
    record: Option<Record>,
}

impl Trial<'_> {
    async fn run(&mut self) -> Result<Leave, Refusal> {
        let (job, id) = (&mut self.job, &self.case.id);
        job.refuse_banned(job.call.caller.proved_names()).await?;
        let stored = match self.case.command {
            Command::Info | Command::GetTrustRoots => None,
            _ => job.repository.store.credential(id).await?,
        };
        self.record = stored.as_ref().map(|stored| stored.record.clone());
        let (rule, proof) = match self.case.command {
            Command::Get => return self.get().await,
            Command::Retrieve => return self.release(self.record.as_ref(), Wanted::Key).await,
            Command::Put | Command::Store => {
                job.begin_deposit(id.clone(), Terms::default()).await?;
                (Rule::AcceptedCredentials, Proof::Nothing)
            }
            Command::Info => {
                info::List(id.clone()).run(job).await?;
                (Rule::Ownership, Proof::Nothing)
            }
            Command::Destroy => {
                owned_by(&job.admit_depositor(&id.username).await?, stored.as_ref())?;
                (Rule::Ownership, Proof::Nothing)
            }
            Command::ChangePassphrase => {
                let owner = Owner::of(&job.call.caller)?;
                check_unlocked(&changeable_by(&owner, stored.as_ref())?.record)?;
                match job.site.config.policy.passphrase_needs_pam() {
                    true => (Rule::Ownership, Proof::PassphraseAndPassword),
                    false => (Rule::Ownership, Proof::Passphrase),
                }
            }
            Command::GetTrustRoots => {
                (job.site.config.policy.admit_to_trust_roots(&job.call.caller)?, Proof::Nothing)
            }
        };
        Ok(Leave { rule, proof, issue: None })
    }

    async fn get(&mut self) -> Result<Leave, Refusal> {
        let config = Arc::clone(&self.job.site.config);
        let may_certify = self.record.is_none() && config.ca.issuer.is_some();
        let mut verdict = self.release(self.record.as_ref(), Wanted::Proxy).await;
        let is_settled = |verdict: &Result<_, _>| verdict.is_ok() && !is_challenge(verdict);
        if config.check_multiple_credentials
            && self.case.id.name.is_none()
            && !is_settled(&verdict)
            && !matches!(verdict, Err(Refusal::Locked(_)))
        {
            for Stored { record, .. } in get::candidates(&self.job, &self.claim).await? {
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
            self.witness.take();
            verdict = self.release(self.record.as_ref(), Wanted::Proxy).await;
        }
        if verdict.is_err() && may_certify {
            self.record = None;
            return self.certify().await;
        }
        verdict
    }

    async fn release(&self, record: Option<&Record>, wanted: Wanted) -> Result<Leave, Refusal> {
        let job = &self.job;
        let record = record.ok_or_else(|| job.absence(&self.case.id, wanted))?;
        let grant = job.grant(record, wanted, &self.claim.passphrase)?;
        let mut leave = Leave { rule: grant.rule(), proof: grant.proof(), issue: None };
        let chain = match job.check_usable(record).await {
            Err(_) if leave.proof == Proof::Challenge => return Ok(leave),
            usable => usable?,
        };
        if wanted == Wanted::Proxy {
            chain.check_can_delegate().map_err(Refusal::UnusableStored)?;
            leave.issue = Some(Issue {
                kind: if grant.is_limited() || chain.is_limited() {
                    "limited proxy"
                } else {
                    "proxy"
                },
                lifetime: get::lifetime(&grant, &chain, self.case.lifetime, job.now),
            });
        }
        Ok(leave)
    }

    async fn certify(&self) -> Result<Leave, Refusal> {
        let approval = self.job.foresee_applicant(&self.claim).await?;
        let lifetime = self.job.site.config.ca.lifetime(self.case.lifetime);
        let issue = Some(Issue { kind: "certificate", lifetime });
        Ok(Leave { rule: approval.rule(), proof: approval.proof(), issue })
    }
}
