//! GET: issue a proxy of a stored credential, for a key that the caller holds.
//! With nothing stored, the online CA may issue a certificate instead.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::base::clock::Timestamp;
use crate::pki::issue::proxy;
use crate::pki::voms::{self, AttributeCertificate};
use crate::pki::{CertificateRequest, Chain, PkiError, VerifiedChain};
use crate::policy::{Grant, Wanted};
use crate::protocol::CredentialId;
use crate::protocol::voms::{MAX_VONAMES, VomsRequest};
use crate::repository::ca::certify::Applicant;
use crate::repository::checks::refuse_banned;
use crate::repository::checks::release::Opened;
use crate::repository::step::command_actor;
use crate::repository::step::context::StepContext;
use crate::repository::{Authorization, Claim, Refusal, Step, extensions};
use crate::store::Stored;

command_actor!(GetActor, Get);

/// Under `check_multiple_credentials` each candidate may cost a key derivation.
const MAX_CANDIDATES: usize = 32;

pub struct Authorize(pub Claim);

/// Leave to issue one proxy or certificate.
pub struct Release {
    source: Source,
    claim: Claim,
}

impl Release {
    /// Under `check_multiple_credentials` this need not be the one that was asked for.
    pub fn credential(&self) -> &CredentialId {
        match &self.source {
            Source::Stored(opened) => &opened.stored.record.id,
            Source::Authority(_) => &self.claim.id,
        }
    }
}

enum Source {
    Stored(Box<Opened>),
    Authority(Applicant),
}

impl Step for Authorize {
    type Actor = GetActor;
    type Output = Authorization<Release>;

    fn credential(&self) -> Option<&CredentialId> {
        Some(&self.0.id)
    }

    async fn run(self, context: &mut StepContext) -> Result<Self::Output, Refusal> {
        let Self(claim) = self;
        // Before the store is asked, so that a ticket's bearer learns nothing of other names.
        context.call.caller.allowance_for(&claim.id)?;
        let stored = context.read(&claim.id).await?;
        let may_certify = stored.is_none()
            && context.site.config.ca.issuer.is_some()
            && !context.call.caller.is_service();
        let mut outcome = match stored {
            Some(stored) => open(context, stored, &claim).await,
            None => Err(context.releases().absence(&claim.id, Wanted::Proxy)),
        };
        if context.site.config.check_multiple_credentials && claim.id.name.is_none() {
            outcome = or_a_named_one(context, &claim, outcome).await;
        }
        let source = match outcome {
            Err(refusal) if may_certify && !ends_the_search(&refusal) => {
                context.ca().admit_applicant(&claim).await?.map(Source::Authority)
            }
            outcome => outcome?.map(|opened| Source::Stored(opened.into())),
        };
        Ok(source.map(|source| Release { source, claim }))
    }
}

/// In place of [`Authorize`], for the online CA alone: nothing that is stored can stand in.
pub struct AuthorizeCertificate(pub Claim);

impl Step for AuthorizeCertificate {
    type Actor = GetActor;
    type Output = Authorization<Release>;

    fn credential(&self) -> Option<&CredentialId> {
        Some(&self.0.id)
    }

    async fn run(self, context: &mut StepContext) -> Result<Self::Output, Refusal> {
        let Self(claim) = self;
        let applicant = context.ca().admit_applicant(&claim).await?;
        Ok(applicant.map(|applicant| Release { source: Source::Authority(applicant), claim }))
    }
}

async fn open(
    context: &StepContext,
    stored: Stored,
    claim: &Claim,
) -> Result<Authorization<Opened>, Refusal> {
    let authorization = context.releases().open(stored, Wanted::Proxy, &claim.passphrase).await?;
    if let Authorization::Granted(opened) = &authorization {
        opened.chain.check_can_delegate().map_err(Refusal::UnusableStored)?;
    }
    Ok(authorization)
}

/// PAM would give the same answer again, and count each try against the account.
fn ends_the_search(refusal: &Refusal) -> bool {
    matches!(refusal, Refusal::Busy(_) | Refusal::WrongPassword)
}

/// Tries the username's other credentials, in the order of their names.
async fn or_a_named_one(
    context: &StepContext,
    claim: &Claim,
    unnamed: Result<Authorization<Opened>, Refusal>,
) -> Result<Authorization<Opened>, Refusal> {
    let mut best = match unnamed {
        Ok(Authorization::Granted(_)) | Err(Refusal::Locked(_)) => return unnamed,
        Err(refusal) if ends_the_search(&refusal) => return Err(refusal),
        other => other,
    };
    for stored in candidates(context, claim).await? {
        match open(context, stored, claim).await {
            granted @ Ok(Authorization::Granted(_)) => return granted,
            Err(refusal) if ends_the_search(&refusal) => return Err(refusal),
            other if is_better(other.is_ok(), best.as_ref().err(), claim) => best = other,
            _ => {}
        }
    }
    match best {
        Err(Refusal::WrongPassphrase | Refusal::Throttled(_))
            if context.passphrases().skipped_some_checks() =>
        {
            Err(Refusal::WrongWhereChecked)
        }
        best => best,
    }
}

/// The named credentials whose policy admits the caller.
pub(in crate::repository) async fn candidates(
    context: &StepContext,
    claim: &Claim,
) -> Result<Vec<Stored>, Refusal> {
    let mut candidates = BTreeSet::new();
    let keep_if_admitted = |stored: Result<Stored, _>| {
        if let Ok(Stored { record, .. }) = stored
            && record.id.name.is_some()
            && context.releases().grant(&record, Wanted::Proxy, &claim.passphrase).is_ok()
        {
            candidates.insert(record.id);
        }
        if candidates.len() > MAX_CANDIDATES {
            candidates.pop_last();
        }
    };
    context.repository.store.each_credential(Some(&claim.id.username), keep_if_admitted).await?;
    let mut found = Vec::new();
    for id in candidates {
        found.extend(context.read(&id).await?);
    }
    Ok(found)
}

/// Whether a candidate's challenge or refusal says more than the outcome so far.
pub(in crate::repository) fn is_better(
    is_challenge: bool,
    so_far: Option<&Refusal>,
    claim: &Claim,
) -> bool {
    // A caller that offers a passphrase is better told that it is wrong.
    (is_challenge && claim.passphrase.is_empty())
        || matches!(so_far, Some(Refusal::NoSuchCredential(_) | Refusal::Denied(_)))
}

/// A proxy does not outlast what it is made from.
pub(in crate::repository) fn lifetime(
    grant: &Grant,
    chain: &VerifiedChain,
    requested: Option<Duration>,
    now: Timestamp,
) -> Duration {
    let left = chain.expires().since(now);
    grant.lifetime(requested).map_or(left, |granted| granted.min(left))
}

pub struct Issue {
    pub release: Release,
    pub request: CertificateRequest,
    pub lifetime: Option<Duration>,
    pub voms: VomsRequest,
}

impl Step for Issue {
    type Actor = GetActor;
    type Output = Chain;

    fn credential(&self) -> Option<&CredentialId> {
        Some(&self.release.claim.id)
    }

    async fn run(self, context: &mut StepContext) -> Result<Chain, Refusal> {
        let Release { source, claim } = self.release;
        let adds_attributes = !self.voms.names.is_empty()
            && context.site.config.voms.adds_attributes
            && matches!(source, Source::Stored(_));
        if !self.voms.names.is_empty() && !adds_attributes {
            let why = match source {
                Source::Stored(_) => "allow_voms_attribute_requests is off",
                Source::Authority(_) => "the online CA adds none",
            };
            tracing::info!(
                "request {:016x}: its VOMS attributes are ignored: {why}",
                context.call.id
            );
        }
        let opened = match source {
            Source::Stored(opened) => *opened,
            Source::Authority(applicant) => {
                return certify(context, applicant, &claim, &self.request, self.lifetime).await;
            }
        };
        context.audit_fields.credential = Some(opened.stored.record.id.clone());
        let (mut opened, key) = (confirm(context, opened, &claim).await?, self.request.key());
        let mut extensions =
            extensions::for_proxy(&context.site.config, &claim.id.username, &opened.chain, key)
                .await?;
        if adds_attributes {
            let lifetime = lifetime(&opened.grant, &opened.chain, self.lifetime, context.now);
            let all = context.attributes().fetch(&opened.signer, &self.voms, lifetime).await?;
            extensions.extend(
                voms::extension(&all).map_err(|why| Refusal::NoAttributes(why.to_string()))?,
            );
            context.audit_fields.detail = Some(describe(&all));
        }
        // A program or a VO may have taken as long as a client can.
        if adds_attributes || context.site.config.proxy_extensions.program.is_some() {
            let asked_of = opened.signer.chain().clone();
            (context.site, context.now) = (context.repository.site(), Timestamp::now());
            context.confirm_caller().await?;
            opened = confirm(context, opened, &claim).await?;
            if *opened.signer.chain() != asked_of {
                return Err(Refusal::Busy("the credential has just changed"));
            }
        }
        let Opened { grant, signer, chain, .. } = opened;
        let terms = proxy::Terms {
            lifetime: Some(lifetime(&grant, &chain, self.lifetime, context.now)),
            limited: grant.is_limited(),
            extensions,
        };
        let issued =
            proxy::issue(&signer, key, terms, context.now).map_err(|error| match error {
                PkiError::BadExtensions(_) => Refusal::internal(error),
                other => Refusal::UnusableStored(other),
            })?;
        context.audit_fields.granted_by = Some(grant.rule());
        context.audit_fields.serial = Some(issued.leaf().serial().into());
        Ok(issued)
    }
}

/// For the audit trail. A VO puts what was asked for first, and all the member's groups after it.
fn describe(all: &[AttributeCertificate]) -> String {
    let of_one = |each: &AttributeCertificate| {
        let (named, rest) = each.fqans.split_at(each.fqans.len().min(MAX_VONAMES));
        named.join(" ")
            + &if rest.is_empty() { String::new() } else { format!(" and {} more", rest.len()) }
    };
    format!("VOMS: {}", all.iter().map(of_one).collect::<Vec<_>>().join(" "))
}

async fn certify(
    context: &mut StepContext,
    applicant: Applicant,
    claim: &Claim,
    request: &CertificateRequest,
    lifetime: Option<Duration>,
) -> Result<Chain, Refusal> {
    let (chain, rule) = context.ca().certify(applicant, claim, request, lifetime).await?;
    let (id, leaf) = (context.call.id, chain.leaf());
    // The site's programs may have taken long.
    context.confirm_caller().await?;
    refuse_banned(&context.repository.store, [leaf.subject().as_str()]).await?;
    tracing::info!(
        "request {id:016x}: certified \"{}\" until {}",
        leaf.subject(),
        leaf.not_after()
    );
    context.audit_fields.granted_by = Some(rule);
    context.audit_fields.serial = Some(leaf.serial().into());
    Ok(chain)
}

/// The client chooses how long to wait between the two steps. A lock, a
/// revocation or a new policy in that time must still count.
async fn confirm(context: &StepContext, opened: Opened, claim: &Claim) -> Result<Opened, Refusal> {
    let id = &opened.stored.record.id;
    let current = context.repository.store.reread(&opened.stored).await?;
    let current = current.ok_or_else(|| context.releases().absence(id, Wanted::Proxy))?;
    if current.revision == opened.stored.revision
        && context.releases().grant(&current.record, Wanted::Proxy, &claim.passphrase)?
            == opened.grant
    {
        return Ok(Opened {
            chain: context.releases().check_usable(&current.record).await?,
            ..opened
        });
    }
    match open(context, current, claim).await? {
        Authorization::Granted(opened) => Ok(opened),
        Authorization::ExchangeNeeded(_) => Err(Refusal::Busy("the credential has just changed")),
    }
}
