//! What a node must prove: PCR values, rules on its UEFI log, and an allow-list for IMA.

pub mod draft;
mod files;
mod keylime;
mod signer;
pub mod stored;

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::node::RequiredEvidence;
use super::values::without_repeats;
use super::verifier::appraisal::{FIRMWARE_PCRS, VerifiedQuote};
use crate::base::text::Text;
use crate::tpm::{Hash, Measurement, PCR_COUNT, ima};
use files::ImaRules;

/// Firmware and boot loaders log no others.
pub(super) const LOGGED_PCRS: std::ops::Range<u8> = 0..16;

/// A policy file. A field that is not known might be a rule, so it is an error.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct NodePolicy {
    /// Without it, that of its values, or else SHA-256.
    #[serde(skip_serializing_if = "Option::is_none")]
    bank: Option<Hash>,
    /// Each must have one of its values.
    #[serde(deserialize_with = "without_repeats")]
    pub pcrs: BTreeMap<u8, BTreeSet<Measurement>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) uefi: Option<UefiRules>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ima: Option<ImaRules>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct UefiRules {
    pub secure_boot: bool,
    /// Every event of such a PCR must have one of its digests.
    #[serde(deserialize_with = "without_repeats")]
    pub allowed: BTreeMap<u8, BTreeSet<Measurement>>,
    pub forbidden: BTreeSet<Measurement>,
}

impl NodePolicy {
    pub fn parse(json: &[u8]) -> Result<Self, String> {
        serde_json::from_slice(json).map_err(|error| Text::from(error.to_string()).to_string())
    }

    /// Ours, or one of Keylime's runtime policies or allow-lists.
    pub fn from_file(file: &[u8]) -> Result<Self, String> {
        match keylime::convert(file) {
            Some(rules) => Ok(Self { ima: Some(rules?), ..Self::default() }),
            None => Self::parse(file),
        }
    }

    /// Refuses what no host could meet, and what every host would.
    pub(super) fn check(&self) -> Result<(), String> {
        for (number, values) in &self.pcrs {
            if *number >= PCR_COUNT || values.is_empty() {
                return Err(format!(
                    "PCR {number}: give a number from 0 to 23, and at least one value"
                ));
            }
        }
        if let Some(UefiRules { secure_boot, allowed, forbidden }) = &self.uefi {
            if !secure_boot && allowed.is_empty() && forbidden.is_empty() {
                return Err("uefi has no rule".into());
            }
            if let Some(number) = allowed.keys().find(|number| !LOGGED_PCRS.contains(number)) {
                return Err(format!(
                    "uefi.allowed names PCR {number}, but only 0 to 15 are logged"
                ));
            }
            if let Some((number, _)) = allowed.iter().find(|(_, digests)| digests.is_empty()) {
                return Err(format!("uefi.allowed gives PCR {number} no digest"));
            }
        }
        self.ima.iter().try_for_each(ImaRules::check)?;
        if let Some(value) = self.values().find(|value| value.bank != self.bank()) {
            return Err(format!(
                "{value} is not of the bank {}, and only one is judged",
                self.bank()
            ));
        }
        match self.demands().pcrs.is_empty() {
            true => Err("it demands nothing; give PCR values, uefi or ima".into()),
            false => Ok(()),
        }
    }

    /// What an operator might wrongly take it to prove.
    pub fn caveats(&self) -> impl Iterator<Item = &'static str> {
        let is_resettable = |number: &u8| [16, 23].contains(number);
        let is_unused = |values: &BTreeSet<Measurement>| values.iter().any(Measurement::is_zero);
        let has_no_log = self.uefi.is_none() && self.ima.is_none();
        [
            (
                self.pcrs.keys().any(is_resettable),
                "software can reset PCRs 16 and 23, so they prove nothing",
            ),
            (
                has_no_log && self.pcrs.values().all(is_unused),
                "a host that measures nothing meets this policy",
            ),
        ]
        .into_iter()
        .filter_map(|(applies, caveat)| applies.then_some(caveat))
    }

    fn values(&self) -> impl Iterator<Item = &Measurement> {
        let events =
            self.uefi.iter().flat_map(|rules| rules.allowed.values().chain([&rules.forbidden]));
        self.pcrs.values().chain(events).flatten()
    }

    /// Never the host's choice: it could pick one that its firmware leaves empty, and fill it.
    fn bank(&self) -> Hash {
        self.bank.or(self.values().next().map(|value| value.bank)).unwrap_or_default()
    }

    pub(super) fn demands(&self) -> RequiredEvidence {
        let replayed = self.uefi.iter().flat_map(UefiRules::replayed_pcrs);
        let pcrs =
            self.pcrs.keys().copied().chain(replayed).chain(self.ima.as_ref().map(|_| ima::PCR));
        let pcrs = pcrs.collect::<BTreeSet<_>>().into_iter().collect();
        RequiredEvidence {
            bank: self.bank(),
            pcrs,
            uefi_log: self.uefi.is_some(),
            ima_log: self.ima.is_some(),
        }
    }

    /// An error names the first PCR, event or file that breaks a rule.
    pub(super) async fn judge(&self, proven: &VerifiedQuote<'_>) -> Result<(), String> {
        for (&number, values) in &self.pcrs {
            let value = proven.pcr(number)?;
            if !values.contains(&value) {
                return Err(format!("PCR {number} is {value}, which the policy does not allow"));
            }
        }
        self.uefi.iter().try_for_each(|rules| rules.judge(proven))?;
        match &self.ima {
            Some(rules) => rules.judge(&proven.ima_entries).await,
            None => Ok(()),
        }
    }
}

impl UefiRules {
    fn replayed_pcrs(&self) -> impl Iterator<Item = u8> {
        FIRMWARE_PCRS
            .chain(self.allowed.keys().copied().filter(|number| !FIRMWARE_PCRS.contains(number)))
    }

    fn judge(&self, proven: &VerifiedQuote<'_>) -> Result<(), String> {
        for number in self.replayed_pcrs() {
            let (mut events, allowed) =
                (proven.check_replay(number)?.peekable(), self.allowed.get(&number));
            if allowed.is_some() && events.peek().is_none() {
                return Err(format!("PCR {number} has no events"));
            }
            let is_allowed = |digest| {
                !self.forbidden.contains(digest) && allowed.is_none_or(|all| all.contains(digest))
            };
            if let Some(event) = events.find(|event| !is_allowed(&event.digest)) {
                return Err(format!(
                    "PCR {number}: the policy does not allow UEFI event {} ({}), with digest {}",
                    event.number,
                    event.describe(),
                    event.digest
                ));
            }
        }
        if self.secure_boot && !proven.uefi.as_ref().is_ok_and(|(log, _)| log.shows_secure_boot()) {
            return Err("PCR 7 does not show that Secure Boot was on".into());
        }
        Ok(())
    }
}
