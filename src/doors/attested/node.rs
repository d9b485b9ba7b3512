//! All that is kept about one node, in one document, so that each step is one atomic edit.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::registrar::trust::Trust;
use super::sessions::Sessions;
use super::values::{Millis, random};
use super::verifier::portion::Portion;
use super::{Bytes, NodeId, TpmIdentity};
use crate::base::clock::Timestamp;
use crate::store::{Document, StoreError};
use crate::tpm::{Boot, Digest, Hash, Measurement, Public};

/// Whoever owns a genuine TPM can register it, so one that nobody enrols does not stay.
const TIME_TO_ENROL: Duration = Duration::from_secs(30 * 24 * 3600);

/// Filed under its id. Its TPM is trusted and bound: others are only applicants.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Node {
    pub id: NodeId,
    pub ek: Public,
    pub ak: Public,
    pub trust: Trust,
    pub registered: Timestamp,
    /// Challenges for its sessions are derived from this.
    pub secret: Zeroizing<String>,
    pub sessions: Sessions,
    pub enrolment: Option<Enrolment>,
    #[serde(rename = "lesson")]
    pub learning: Option<Learning>,
    /// The one nonce that it may answer.
    pub challenge: Option<Challenge>,
    /// Why its latest request for a nonce could not be met, for the operator to see.
    pub obstacle: Option<String>,
    /// Why its latest evidence could not be judged.
    pub refusal: Option<String>,
    #[serde(default)]
    pub portion: Portion,
    pub attestations: u64,
    pub not_before: Millis,
    pub verdict: Option<Appraisal>,
    /// In the latest thing that its TPM signed.
    pub boot: Option<Boot>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Enrolment {
    pub policy: Digest,
    pub demands: RequiredEvidence,
    pub ima: ImaProgress,
}

/// While this lasts, evidence goes into a draft of a policy and decides nothing.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Learning {
    pub until: Timestamp,
    /// Why each earlier attempt failed. The second goes without IMA's log, the third without UEFI's,
    /// and the fourth without both.
    #[serde(default)]
    pub failures: Vec<String>,
    pub ima: ImaProgress,
}

/// What a policy needs to see.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RequiredEvidence {
    #[serde(default)]
    pub bank: Hash,
    pub pcrs: Vec<u8>,
    pub uefi_log: bool,
    pub ima_log: bool,
}

/// How much of the IMA log has been checked, and what PCR 10 held after that much.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ImaProgress {
    /// Counted in lines.
    pub entries: u64,
    pub(super) value: Measurement,
    pub(super) boot: Option<Boot>,
    /// The host's word, which only saves a round after a reboot.
    pub boot_time: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Challenge {
    pub index: u64,
    pub nonce: Bytes,
    pub issued: Millis,
    pub expires: Millis,
    pub demands: RequiredEvidence,
    pub ima: ImaProgress,
    #[serde(rename = "is_for_a_lesson")]
    pub(super) is_for_learning: bool,
    #[serde(default)]
    pub portion: Portion,
    /// The logs that are asked for, though they were offered with no entries.
    #[serde(default)]
    pub(super) empty_logs: Vec<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Appraisal {
    /// When its nonce was issued. A host could hold a quote back, but not make it sooner.
    pub as_of: Millis,
    pub fresh_until: Millis,
    pub boot: Option<Boot>,
    pub failure: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum NodeStatus<'a> {
    NotEnrolled,
    /// No quote since it was enrolled, or since it booted.
    Unproven,
    Good,
    Stale,
    Failed(&'a str),
}

impl Document for Node {
    const KIND: &'static str = "tpm node";

    fn expires(&self) -> Timestamp {
        if self.enrolment.is_some() { Timestamp::NEVER } else { self.registered + TIME_TO_ENROL }
    }
}

impl Node {
    pub fn new(id: &NodeId, identity: &TpmIdentity, trust: &Trust) -> Result<Self, StoreError> {
        Ok(Self {
            id: id.clone(),
            ek: identity.ek_tpm.clone(),
            ak: identity.aik_tpm.clone(),
            trust: trust.clone(),
            registered: Timestamp::now(),
            secret: random()?.text(),
            sessions: Sessions::default(),
            enrolment: None,
            learning: None,
            challenge: None,
            obstacle: None,
            refusal: None,
            portion: Portion::default(),
            attestations: 0,
            not_before: Millis::default(),
            verdict: None,
            boot: None,
        })
    }

    /// Says whether anything that matters has changed. A new key keeps the policy and a failure,
    /// and nothing that the old key earned.
    pub fn register_again(&mut self, fresh: &Self) -> bool {
        let has_changed = self.ak != fresh.ak || self.trust != fresh.trust;
        if self.ak != fresh.ak {
            let verdict = self.verdict.take().filter(|verdict| verdict.failure.is_some());
            let (enrolment, learning) = (self.enrolment.take(), self.learning.take());
            *self = Self {
                enrolment,
                learning,
                verdict,
                attestations: self.attestations,
                ..fresh.clone()
            };
        }
        (self.trust, self.registered) = (fresh.trust.clone(), fresh.registered);
        has_changed
    }

    pub fn is_learning(&self) -> bool {
        self.learning.as_ref().is_some_and(|learning| learning.until > Timestamp::now())
    }

    pub fn status(&self, now: Millis) -> NodeStatus<'_> {
        match &self.verdict {
            _ if self.enrolment.is_none() => NodeStatus::NotEnrolled,
            None => NodeStatus::Unproven,
            Some(Appraisal { failure: Some(cause), .. }) => NodeStatus::Failed(cause),
            Some(verdict) if verdict.boot != self.boot => NodeStatus::Unproven,
            Some(verdict) if now >= verdict.fresh_until => NodeStatus::Stale,
            Some(_) => NodeStatus::Good,
        }
    }
}
