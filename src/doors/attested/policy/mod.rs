//! What a node must prove: PCR values, rules on its UEFI log, and an allow-list for IMA.

pub mod draft;
pub mod stored;

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::node::RequiredEvidence;
use super::values::without_repeats;
use super::verifier::appraisal::{FIRMWARE_PCRS, VerifiedQuote};
use crate::base::text::Text;
use crate::tpm::{Digest, PCR_COUNT, ima};

/// Firmware and boot loaders log no others.
pub(super) const LOGGED_PCRS: std::ops::Range<u8> = 0..16;
/// Each is tried on each entry that the allow-list lacks.
const MAX_EXCLUDED: usize = 256;

/// A policy file. A field that is not known might be a rule, so it is an error.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct NodePolicy {
    /// Each must have one of its values.
    #[serde(deserialize_with = "without_repeats")]
    pub pcrs: BTreeMap<u8, BTreeSet<Digest>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) uefi: Option<UefiRules>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) ima: Option<ImaRules>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct UefiRules {
    pub secure_boot: bool,
    /// Every event of such a PCR must have one of its digests.
    #[serde(deserialize_with = "without_repeats")]
    pub allowed: BTreeMap<u8, BTreeSet<Digest>>,
    pub forbidden: BTreeSet<Digest>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct ImaRules {
    pub allow_violations: bool,
    /// How the paths begin that are not checked.
    pub excluded: Vec<String>,
    /// The digests that each path may have.
    #[serde(deserialize_with = "without_repeats")]
    pub allowed: BTreeMap<String, Vec<String>>,
}

impl NodePolicy {
    pub fn parse(json: &[u8]) -> Result<Self, String> {
        serde_json::from_slice(json).map_err(|error| Text::from(error.to_string()).to_string())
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
        if let Some(ImaRules { allowed, excluded, .. }) = &self.ima {
            if allowed.is_empty() {
                return Err("ima.allowed is empty".into());
            }
            if excluded.len() > MAX_EXCLUDED || excluded.iter().any(|start| start.len() < 2) {
                return Err(format!(
                    "ima.excluded takes up to {MAX_EXCLUDED} prefixes, and not \"\" or \"/\""
                ));
            }
            if let Some(glob) = excluded.iter().find(|start| start.contains('*')) {
                return Err(format!("ima.excluded takes prefixes, but {} has a *", shown(glob)));
            }
            let is_odd = |digest: &String| match ima::split_digest(digest) {
                Some(("sha1", value)) => value.len() != 20,
                Some(("sha256", value)) => value.len() != 32,
                Some(("sha384", value)) => value.len() != 48,
                Some(("sha512", value)) => value.len() != 64,
                other => other.is_none(),
            };
            if let Some((path, _)) = allowed.iter().find(|(_, digests)| digests.iter().any(is_odd))
            {
                return Err(format!(
                    "a digest of {} is not like sha256:HEX, whole and in lower case",
                    shown(path)
                ));
            }
        }
        match self.demands().pcrs.is_empty() {
            true => Err("it demands nothing; give PCR values, uefi or ima".into()),
            false => Ok(()),
        }
    }

    /// What an operator might wrongly take it to prove.
    pub fn caveats(&self) -> impl Iterator<Item = &'static str> {
        let is_resettable = |number: &u8| [16, 23].contains(number);
        let is_unused = |values: &BTreeSet<Digest>| values.contains(&Digest::default());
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

    /// What a draft lacks, since the node did not supply it.
    pub fn omissions(&self) -> impl Iterator<Item = &'static str> {
        [
            (self.uefi.is_none(), "the draft has no uefi rules: the node sent no UEFI log, or one that does not replay to its PCRs"),
            (self.ima.is_none(), "the draft has no ima rules: the node sent no IMA log"),
        ]
        .into_iter()
        .filter_map(|(applies, omission)| applies.then_some(omission))
    }

    pub(super) fn demands(&self) -> RequiredEvidence {
        let replayed = self.uefi.iter().flat_map(UefiRules::replayed_pcrs);
        let pcrs =
            self.pcrs.keys().copied().chain(replayed).chain(self.ima.as_ref().map(|_| ima::PCR));
        let pcrs = pcrs.collect::<BTreeSet<_>>().into_iter().collect();
        RequiredEvidence { pcrs, uefi_log: self.uefi.is_some(), ima_log: self.ima.is_some() }
    }

    /// An error names the first PCR, event or file that breaks a rule.
    pub(super) fn judge(&self, proven: &VerifiedQuote<'_>) -> Result<(), String> {
        for (&number, values) in &self.pcrs {
            let value = proven.pcr(number)?;
            if !values.contains(&value) {
                return Err(format!("PCR {number} is {value}, which the policy does not allow"));
            }
        }
        self.uefi.iter().try_for_each(|rules| rules.judge(proven))?;
        self.ima.iter().try_for_each(|rules| {
            proven.ima_entries.iter().try_for_each(|entry| rules.judge(entry))
        })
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
        if self.secure_boot && !proven.uefi.as_ref().is_some_and(|(log, _)| log.shows_secure_boot())
        {
            return Err("PCR 7 does not show that Secure Boot was on".into());
        }
        Ok(())
    }
}

impl ImaRules {
    fn judge(&self, &ima::Entry { name, digest, .. }: &ima::Entry<'_>) -> Result<(), String> {
        let Some(digest) = digest else {
            // Its name could be made up, so no exclusion helps.
            let violation = || format!("IMA logged a violation, for {}", shown(name));
            return if self.allow_violations { Ok(()) } else { Err(violation()) };
        };
        match self.allowed.get(name) {
            Some(digests) if digests.iter().any(|allowed| allowed == digest) => Ok(()),
            _ if self.excluded.iter().any(|start| name.starts_with(start)) => Ok(()),
            Some(_) => Err(format!(
                "the file {} has {digest}, which the policy does not allow",
                shown(name)
            )),
            None => Err(format!("the file {}, with {digest}, is not in the policy", shown(name))),
        }
    }
}

fn shown(path: &str) -> Text {
    format!("{path:.200}").into()
}
