//! The little that the list and the overview need to know of one credential.

use maud::Markup;

use crate::admin::check::{self, Fault};
use crate::base::clock::Timestamp;
use crate::base::text::Text;
use crate::console::parts::{DAY, Tone, badge};
use crate::pki::TrustStore;
use crate::store::{Revision, StoreError, Stored};

/// Users choose these texts, and must not be able to fill the memory with them.
const MAX_FIELD: usize = 200;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Examined {
    Never,
    /// Under an older trust directory, or long ago.
    Earlier,
    Lately,
}

#[derive(Clone)]
pub struct CredentialSummary {
    /// The fields as they are shown, a line each. So summaries sort by username, and then name.
    pub text: Box<str>,
    pub ends: Timestamp,
    pub uploaded: Timestamp,
    pub is_locked: bool,
    pub examined: Examined,
    /// A bit for each [`Fault`].
    faults: u8,
    /// Of the revision, which is random.
    pub stamp: u64,
}

pub fn stamp(revision: &Revision) -> u64 {
    revision.as_bytes().last_chunk().copied().map_or(0, u64::from_be_bytes)
}

impl CredentialSummary {
    /// Verifying the chain takes many times longer than the rest, so `trust` may be left out.
    pub fn of(Stored { record, revision }: &Stored, trust: Option<&TrustStore>) -> Self {
        let (mut faults, chain) = (0, record.credential.chain());
        if trust.is_some() {
            check::examine(record, trust, Timestamp::now(), |fault, _| faults |= bit(fault));
        }
        let fields = [
            Some(&record.id.username),
            record.id.name.as_ref(),
            Some(&record.owner),
            record.terms.description.as_ref(),
        ];
        Self {
            text: fields.map(|field| field.map(clip).unwrap_or_default()).join("\n").into(),
            ends: trust.map_or(chain.not_after(), |trust| trust.end_of(chain)),
            uploaded: record.uploaded,
            is_locked: record.lock.is_some(),
            examined: trust.map_or(Examined::Never, |_| Examined::Lately),
            faults,
            stamp: stamp(revision),
        }
    }

    pub fn damaged(error: StoreError, revision: &Revision) -> Self {
        let label = match error {
            StoreError::Damaged(label) => label,
            other => other.to_string(),
        };
        Self {
            text: clip(&label.into()).into(),
            ends: Timestamp::NEVER,
            uploaded: Timestamp::default(),
            is_locked: false,
            examined: Examined::Lately,
            faults: bit(Fault::Damaged),
            stamp: stamp(revision),
        }
    }

    pub fn take_verdict(&mut self, newer: &Self) {
        (self.examined, self.faults) = (newer.examined, newer.faults);
    }

    /// Username, name, owner and description.
    pub fn fields(&self) -> [&str; 4] {
        let mut lines = self.text.split('\n');
        [(); 4].map(|()| lines.next().unwrap_or_default())
    }

    /// As for `procura check`, nothing else matters once it has expired.
    pub fn has(&self, fault: Fault, now: Timestamp) -> bool {
        if self.ends <= now { fault == Fault::Expired } else { self.faults & bit(fault) != 0 }
    }

    pub fn is_expiring(&self, now: Timestamp) -> bool {
        now < self.ends && self.ends <= now + DAY
    }

    pub fn status(&self, now: Timestamp) -> Markup {
        let (tone, label) = match Fault::ALL.into_iter().find(|&fault| self.has(fault, now)) {
            Some(Fault::Damaged) => (Tone::Bad, "Damaged"),
            _ if self.is_locked => (Tone::Bad, "Locked"),
            Some(Fault::Revoked) => (Tone::Bad, "Revoked"),
            Some(Fault::Invalid) => (Tone::Bad, "Invalid"),
            Some(Fault::Unverifiable) => (Tone::Warning, "Unverifiable"),
            Some(Fault::BadPattern) => (Tone::Warning, "Bad pattern"),
            Some(Fault::Expired) => (Tone::Plain, "Expired"),
            _ if self.is_expiring(now) => (Tone::Warning, "Expiring"),
            _ if self.examined == Examined::Never => (Tone::Plain, "Unchecked"),
            Some(Fault::OddPattern) | None => (Tone::Good, "Valid"),
        };
        badge(tone, label)
    }
}

fn bit(fault: Fault) -> u8 {
    1 << fault as u8
}

fn clip(field: &Text) -> String {
    let mut shown = field.to_string();
    if shown.len() > MAX_FIELD {
        shown.truncate(shown.floor_char_boundary(MAX_FIELD));
        shown.push('…');
    }
    shown
}
