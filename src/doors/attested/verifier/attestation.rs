//! Attestation: a nonce goes out, evidence comes back, and the node's verdict is kept.
//!
//! The evidence is judged before the reply, so a proxy can be drawn as soon as that arrives.

use std::time::Duration;

use super::appraisal::VerifiedQuote;
use super::portion::Portion;
use super::session::Authenticated;
use crate::config::Attestation;
use crate::doors::attested::error::AttestationError;
use crate::doors::attested::node::{Appraisal, ImaProgress, Node, NodeStatus, RequiredEvidence};
use crate::doors::attested::policy::LOGGED_PCRS;
use crate::doors::attested::policy::draft::Draft;
use crate::doors::attested::state::NodeState;
use crate::doors::attested::values::{Millis, random};
use crate::doors::attested::{Bytes, Challenge, Evidence, Nodes};
use crate::repository::Call;
use crate::tpm::{Attest, Hash, Public};

/// As long as Keylime's, which fits the oldest TPMs.
const NONCE_BYTES: usize = 16;

/// What a host says that it can supply.
#[derive(Default)]
pub struct EvidenceOffer {
    pub boot_time: Option<String>,
    pub banks: Vec<Hash>,
    pub uefi_log: bool,
    /// Keylime's agent offers a log that it lacks, or cannot parse, with no entries.
    pub uefi_log_is_empty: bool,
    /// How many entries it has, if it has an IMA log.
    pub ima_entries: Option<u64>,
}

/// What the host hears, which is never the verdict.
pub struct Receipt {
    pub challenge: Challenge,
    pub received: Millis,
    pub pause: Duration,
}

impl Authenticated {
    pub fn key(&self) -> &Public {
        &self.node.ak
    }
}

impl Node {
    fn check_not_failed(&self, config: &Attestation) -> Result<(), AttestationError> {
        match self.status(Millis::now()) {
            _ if self.is_learning() => Ok(()),
            NodeStatus::NotEnrolled => {
                Err(AttestationError::Refused("the node is not enrolled".into()))
            }
            NodeStatus::Failed(_) => {
                Err(AttestationError::Failed { retry_after: config.interval.as_secs() })
            }
            _ => Ok(()),
        }
    }

    fn demands(
        &self,
        offer: &EvidenceOffer,
    ) -> Result<(RequiredEvidence, ImaProgress), AttestationError> {
        let (demands, progress) = match (&self.learning, &self.enrolment) {
            (Some(learning), _) if self.is_learning() => {
                // Keylime's agent quotes only the bank of its key's hash.
                let own = Some(self.ak.hash()).filter(|bank| offer.banks.contains(bank));
                (
                    RequiredEvidence {
                        bank: own.or(offer.banks.first().copied()).unwrap_or_default(),
                        pcrs: LOGGED_PCRS.collect(),
                        uefi_log: offer.uefi_log
                            && !offer.uefi_log_is_empty
                            && learning.failures.len() < 2,
                        ima_log: offer.ima_entries > Some(0)
                            && matches!(learning.failures.len(), 0 | 2),
                    },
                    &learning.ima,
                )
            }
            (_, Some(enrolment)) => (enrolment.demands.clone(), &enrolment.ima),
            (_, None) => return Err(AttestationError::Refused("the node is not enrolled".into())),
        };
        let lacking = |log| {
            AttestationError::Malformed(format!(
                "the policy needs {log}, and none is offered; let its agent read that log"
            ))
        };
        if demands.uefi_log && !offer.uefi_log {
            return Err(lacking("a uefi_log"));
        }
        if demands.ima_log && offer.ima_entries.is_none() {
            return Err(lacking("an ima_log"));
        }
        let goes_on = progress.boot == self.boot
            && progress.boot_time == offer.boot_time
            && offer.ima_entries >= Some(progress.entries);
        let afresh =
            || ImaProgress { boot_time: offer.boot_time.clone(), ..ImaProgress::default() };
        Ok((demands, if goes_on { progress.clone() } else { afresh() }))
    }
}

fn gone() -> AttestationError {
    AttestationError::BadProof("the node has been removed".into())
}

impl Nodes {
    /// A new nonce voids the one before it.
    pub async fn challenge(
        &self,
        call: &Call,
        from: &Authenticated,
        offer: &EvidenceOffer,
    ) -> Result<Challenge, AttestationError> {
        let (config, nonce) = (self.config()?, random()?);
        let config = &config.attestation;
        let anchors = self.anchors.current(config).await;
        let issue = |node: &mut Option<Node>| {
            let (node, now) = (node.as_mut().ok_or_else(gone)?, Millis::now());
            node.check_not_failed(config)?;
            // A pause further off than an interval was set under another config, or another clock.
            if now < node.not_before && node.not_before <= now + config.interval {
                let cause = "the attestation comes before its time";
                return Err(AttestationError::TooSoon {
                    cause,
                    seconds: node.not_before.seconds_after(now),
                });
            }
            let demanded = match node.trust.lapse(anchors.as_deref()) {
                Some(cause) => Err(AttestationError::Refused(cause)),
                None => node.demands(offer),
            };
            let obstacle = demanded.as_ref().err().map(AttestationError::to_string);
            let is_news = std::mem::replace(&mut node.obstacle, obstacle).is_none();
            let (demands, ima) = match demanded {
                Ok(demanded) => demanded,
                // The obstacle must be stored, which an outer error would prevent.
                Err(fault) => return Ok(Err((fault, is_news))),
            };
            let empty_logs = [
                (demands.uefi_log && offer.uefi_log_is_empty).then(|| "uefi_log".into()),
                (demands.ima_log && offer.ima_entries == Some(0)).then(|| "ima_log".into()),
            ];
            let challenge = Challenge {
                index: node.attestations,
                nonce: Bytes(nonce.expose().iter().take(NONCE_BYTES).copied().collect()),
                issued: now,
                expires: now + config.nonce_lifetime,
                demands,
                ima,
                is_for_learning: node.is_learning(),
                portion: node.portion,
                empty_logs: empty_logs.into_iter().flatten().collect(),
            };
            node.attestations += 1;
            Ok(Ok(node.challenge.insert(challenge).clone()))
        };
        let issued = self.store().update_document(&from.node.id, issue).await?;
        if let Err((fault, true)) = &issued {
            self.record(&from.node.id, call.entry("TPM_ATTEST").refused(fault)).await;
        }
        issued.map_err(|(fault, _)| fault)
    }

    /// With no `index` it is for the latest challenge.
    pub async fn appraise(
        &self,
        call: &Call,
        Authenticated { node, token_hash }: &Authenticated,
        index: Option<u64>,
        evidence: &Evidence,
    ) -> Result<Receipt, AttestationError> {
        let (config, received) = (self.config()?, Millis::now());
        let (config, request_size) = (&config.attestation, config.limits.request_size);
        node.check_not_failed(config)?;
        let quote = Attest::parse(&evidence.message)?;
        let is_answered = |challenge: &&Challenge| {
            challenge.nonce.0 == quote.nonce
                && received < challenge.expires
                && index.is_none_or(|index| index == challenge.index)
        };
        let challenge =
            node.challenge.as_ref().filter(is_answered).ok_or(AttestationError::BadNonce)?;
        if challenge.demands.uefi_log && evidence.uefi_log.is_none()
            || challenge.demands.ima_log && evidence.ima_log.is_none()
        {
            return Err(AttestationError::Malformed("a log that was asked for is missing".into()));
        }

        let mut outcome = VerifiedQuote::new(quote, evidence, &node.ak, challenge);
        if !challenge.is_for_learning {
            let enrolment = node.enrolment.as_ref().ok_or(AttestationError::BadNonce)?;
            let policy = self.policies.get(self.store(), enrolment.policy).await?;
            if let Ok(proven) = &outcome
                && let Err(cause) = policy.judge(proven).await
            {
                outcome = Err(cause);
            }
        }
        // First, so that no portion of a log is counted without being in the draft.
        let is_decided = match challenge.is_for_learning {
            true => self.learn(node, challenge, &outcome).await?,
            false => outcome.as_ref().map_or(true, |proven| proven.is_whole),
        };
        let pause =
            if is_decided && !challenge.is_for_learning { config.interval } else { Duration::ZERO };
        let portion = match &evidence.ima_log {
            Some(log) if !is_decided => Portion::after(log, request_size),
            _ => Portion::default(),
        };

        let settle = |current: &mut Option<Node>| {
            let node = current.as_mut().ok_or_else(gone)?;
            // Enrolling voids the nonce too, so the policy that judged is still the node's.
            node.challenge.take_if(|open| open == challenge).ok_or(AttestationError::BadNonce)?;
            (node.not_before, node.refusal, node.portion) = (received + pause, None, portion);
            if let Ok(proven) = &outcome {
                node.boot = Some(proven.boot);
                if let Some(hash) = *token_hash {
                    node.sessions.extend(hash, received + config.token_lifetime(), proven.boot);
                }
                let progress = match challenge.is_for_learning {
                    true => node.learning.as_mut().map(|learning| &mut learning.ima),
                    false => node.enrolment.as_mut().map(|enrolment| &mut enrolment.ima),
                };
                progress.into_iter().for_each(|progress| *progress = proven.ima.clone());
            }
            if !is_decided {
                return Ok(false);
            }
            if challenge.is_for_learning {
                node.learning = None;
                return Ok(false);
            }
            let failure = outcome.as_ref().err().cloned();
            let goes_on = |old: &Appraisal| old.boot == node.boot && received < old.fresh_until;
            let is_news = failure.is_some() || !node.verdict.as_ref().is_some_and(goes_on);
            let (as_of, fresh_until) = (challenge.issued, challenge.issued + config.freshness());
            node.verdict = Some(Appraisal { as_of, fresh_until, boot: node.boot, failure });
            Ok::<_, AttestationError>(is_news)
        };
        if self.store().update_document(&node.id, settle).await? {
            let entry = match (call.entry("TPM_ATTEST"), outcome) {
                (entry, Ok(_)) => entry,
                (entry, Err(cause)) => entry.refused(NodeState::Failed.with_advice(&cause)),
            };
            self.record(&node.id, entry).await;
        }
        Ok(Receipt { challenge: challenge.clone(), received, pause })
    }

    /// Says whether the draft is finished.
    pub(super) async fn learn(
        &self,
        node: &Node,
        challenge: &Challenge,
        outcome: &Result<VerifiedQuote<'_>, String>,
    ) -> Result<bool, AttestationError> {
        let absorb = |draft: &mut Option<Draft>| {
            let so_far = draft.take().filter(|_| challenge.ima.entries > 0);
            let draft = draft.insert(so_far.unwrap_or_else(Draft::new));
            match outcome {
                _ if draft.ending.is_some() => {}
                Ok(proven) => draft.absorb(proven),
                Err(cause) => draft.ending = Some(Err(cause.clone())),
            }
            if let Some(cause) = node.learning.as_ref().and_then(|it| it.failures.last()) {
                draft.explain_unasked(&challenge.demands, cause);
            }
            Ok(draft.ending.is_some())
        };
        self.store().update_document(&node.id, absorb).await
    }
}
