//! Keeping callers who have proved nothing from pushing history, or each other, out of the trail.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::{Entry, Outcome};
use crate::base::fair::{Capacity, Ledger, Source};
use crate::policy::Principal;
use crate::protocol::Command;

/// At this rate they take two days or more to fill the files that are kept by default.
const ANONYMOUS_LINES: Capacity = Capacity { common: 0, reserve: 2000 };
/// An entry counts once more for each time that it passes this size.
const USUAL_BYTES: usize = 512;
const PERIOD: Duration = Duration::from_secs(60);
/// Further sources are counted together.
const MAX_NAMED_SOURCES: usize = 16;

pub(super) struct Ration {
    since: Instant,
    written: Ledger,
    left_out: BTreeMap<Option<Source>, usize>,
}

impl Ration {
    pub fn new(now: Instant) -> Self {
        Self { since: now, written: Ledger::default(), left_out: BTreeMap::new() }
    }

    pub fn time_left(&self, now: Instant) -> Duration {
        PERIOD.saturating_sub(now - self.since)
    }

    /// Begins a new period, with lines that account for those left out of the last.
    pub fn renew(&mut self, now: Instant) -> Vec<Entry> {
        let line = |(source, count): (Option<Source>, usize)| {
            let detail = format!(
                "{count} more refusals of callers who proved nothing, or requests for trust roots, in one minute are only in the log"
            );
            let entry = Entry::granted(Principal::Anonymous, "FLOOD").refused(detail);
            Entry { source: source.map(Source::address), ..entry }
        };
        std::mem::replace(self, Self::new(now)).left_out.into_iter().map(line).collect()
    }

    pub fn admits(&mut self, entry: &Entry) -> bool {
        let is_anybodys = entry.principal == Principal::Anonymous.to_string()
            && (entry.outcome != Outcome::Granted
                || entry.command == Command::GetTrustRoots.name());
        let source = entry.source.map_or(Source::ITSELF, Source::of);
        let lines = || 1 + serde_json::to_vec(entry).map_or(0, |json| json.len() / USUAL_BYTES);
        if !(is_anybodys || entry.is_unauthenticated())
            || self.written.take(source, lines(), ANONYMOUS_LINES)
        {
            return true;
        }
        let named = entry.source.map(Source::of).filter(|source| {
            self.left_out.len() < MAX_NAMED_SOURCES || self.left_out.contains_key(&Some(*source))
        });
        *self.left_out.entry(named).or_default() += 1;
        false
    }
}
