//! Drafting a policy from what a known-good node proves.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::stored::MAX_POLICY_BYTES;
use super::{ImaRules, LOGGED_PCRS, UefiRules};
use crate::base::clock::Timestamp;
use crate::doors::attested::NodePolicy;
use crate::doors::attested::node::RequiredEvidence;
use crate::doors::attested::verifier::appraisal::{FIRMWARE_PCRS, VerifiedQuote};
use crate::store::Document;
use crate::tpm::{Hash, ima};

pub const LEARNING_TIME: Duration = Duration::from_secs(3600);

/// Filed under the node's id, until the operator collects it.
#[derive(Serialize, Deserialize)]
pub struct Draft {
    pub policy: NodePolicy,
    /// Of the allow-list so far, roughly.
    bytes: usize,
    /// `None` while more of the IMA log is to come. An error is why nothing could be learned.
    pub ending: Option<Result<(), String>>,
    expires: Timestamp,
    /// Why it has no rules for the UEFI log, and for IMA's.
    #[serde(default)]
    lacks: [Option<String>; 2],
}

impl Document for Draft {
    const KIND: &'static str = "tpm draft";

    fn expires(&self) -> Timestamp {
        self.expires
    }
}

impl Draft {
    pub fn new() -> Self {
        Self {
            policy: NodePolicy::default(),
            bytes: 0,
            ending: None,
            expires: Timestamp::now() + LEARNING_TIME,
            lacks: Default::default(),
        }
    }

    /// `cause` is why the node was not asked for all its logs.
    pub fn explain_unasked(&mut self, asked: &RequiredEvidence, cause: &str) {
        for (lack, was_asked) in self.lacks.iter_mut().zip([asked.uefi_log, asked.ima_log]) {
            if !was_asked {
                *lack = Some(cause.into());
            }
        }
    }

    pub fn omissions(&self) -> impl Iterator<Item = String> {
        let parts = [("uefi", self.policy.uefi.is_none()), ("ima", self.policy.ima.is_none())];
        parts.into_iter().zip(&self.lacks).filter(|((_, is_absent), _)| *is_absent).map(
            |((part, _), cause)| {
                format!(
                    "the draft has no {part} rules: {}",
                    cause.as_deref().unwrap_or("the node sent no such log")
                )
            },
        )
    }

    pub fn absorb(&mut self, proven: &VerifiedQuote<'_>) {
        for entry in &proven.ima_entries {
            let ImaRules { allow_violations, allowed, .. } =
                self.policy.ima.get_or_insert_default();
            let Some(digest) = entry.digest else {
                *allow_violations = true;
                continue;
            };
            let digests = allowed.entry(entry.name.into()).or_default();
            if !digests.iter().any(|known| known == digest) {
                digests.push(digest.into());
                self.bytes += entry.name.len() + digest.len();
            }
        }
        let too_large =
            (self.bytes > MAX_POLICY_BYTES).then(|| "its IMA log is too large for a policy".into());
        let [_, lacks_ima] = &mut self.lacks;
        *lacks_ima = proven.ima_fault.clone().or(too_large);
        if lacks_ima.is_some() {
            self.policy.ima = None;
        }
        if proven.is_whole || lacks_ima.is_some() {
            self.absorb_boot(proven);
            self.ending = Some(Ok(()));
        }
    }

    /// A PCR that the UEFI log accounts for gets a rule on its events, which can say what has
    /// changed. Any other gets its value, unless nothing uses it.
    fn absorb_boot(&mut self, proven: &VerifiedQuote<'_>) {
        let [lacks_uefi, _] = &mut self.lacks;
        *lacks_uefi =
            FIRMWARE_PCRS.into_iter().find_map(|number| proven.check_replay(number).err());
        let is_sound = lacks_uefi.is_none();
        self.policy.bank = Some(proven.bank).filter(|bank| *bank != Hash::default());
        let log = proven.uefi.as_ref().ok().filter(|_| is_sound);
        let secure_boot = log.is_some_and(|(log, _)| log.shows_secure_boot());
        let mut rules = UefiRules { secure_boot, ..UefiRules::default() };
        for (&number, &value) in
            proven.pcrs.range(LOGGED_PCRS).filter(|(number, _)| **number != ima::PCR)
        {
            let events =
                proven.check_replay(number).ok().filter(|_| is_sound).into_iter().flatten();
            let digests: BTreeSet<_> = events.map(|event| event.digest).collect();
            if !digests.is_empty() {
                rules.allowed.insert(number, digests);
            } else if FIRMWARE_PCRS.contains(&number) || !value.is_zero() {
                self.policy.pcrs.insert(number, [value].into());
            }
        }
        self.policy.uefi = Some(rules).filter(|rules| !rules.allowed.is_empty());
    }
}
