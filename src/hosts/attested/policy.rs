//! What a node must prove: PCR values, rules on its UEFI log, and an allow-list for IMA.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::appraisal::{FIRMWARE_PCRS, Proven};
use super::node::Demands;
use crate::text::Text;
use crate::tpm::{Digest, PCR_COUNT, ima};

/// Firmware and boot loaders log no others.
pub(super) const LOGGED_PCRS: std::ops::Range<u8> = 0..16;
/// Each is tried on each entry that the allow-list lacks.
const MAX_EXCLUDED: usize = 256;

/// A policy file. A field that is not known might be a rule, so it is an error.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Policy {
    /// Each must have one of its values.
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
    pub allowed: BTreeMap<String, Vec<String>>,
}

impl Policy {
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
            let is_odd = |digest: &String| ima::split_digest(digest).is_none();
            if let Some((path, _)) = allowed.iter().find(|(_, digests)| digests.iter().any(is_odd))
            {
                return Err(format!(
                    "a digest of {} is not like sha256:HEX, in lower case",
                    shown(path)
                ));
            }
        }
        match self.demands().pcrs.is_empty() {
            true => Err("it demands nothing; give PCR values, uefi or ima".into()),
            false => Ok(()),
        }
    }

    pub(super) fn demands(&self) -> Demands {
        let replayed = self.uefi.iter().flat_map(UefiRules::replayed_pcrs);
        let pcrs =
            self.pcrs.keys().copied().chain(replayed).chain(self.ima.as_ref().map(|_| ima::PCR));
        let pcrs = pcrs.collect::<BTreeSet<_>>().into_iter().collect();
        Demands { pcrs, uefi_log: self.uefi.is_some(), ima_log: self.ima.is_some() }
    }

    /// An error names the first PCR, event or file that breaks a rule.
    pub(super) fn judge(&self, proven: &Proven<'_>) -> Result<(), String> {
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

    fn judge(&self, proven: &Proven<'_>) -> Result<(), String> {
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
