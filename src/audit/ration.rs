//! Keeping callers who have proved nothing from pushing history out of the trail.

use std::time::{Duration, Instant};

use super::{Entry, Outcome};
use crate::policy::Principal;

/// At this rate, usual lines take four days to fill the files that are kept by default.
pub(super) const ANONYMOUS_REFUSALS: usize = 2000;
const PERIOD: Duration = Duration::from_secs(60);

pub(super) struct Ration {
    since: Instant,
    refusals: usize,
}

impl Ration {
    pub fn new(now: Instant) -> Self {
        Self { since: now, refusals: 0 }
    }

    /// A line that accounts for those left out, once their period is over.
    pub fn renew(&mut self, now: Instant) -> Option<Entry> {
        if now.duration_since(self.since) < PERIOD {
            return None;
        }
        let left_out =
            std::mem::replace(self, Self::new(now)).refusals.checked_sub(ANONYMOUS_REFUSALS + 1)?
                + 1;
        let detail = format!(
            "{left_out} more refusals of anonymous callers in one minute are only in the log"
        );
        Some(Entry::granted(Principal::Anonymous, "FLOOD").refused(detail))
    }

    pub fn admits(&mut self, entry: &Entry) -> bool {
        if entry.outcome == Outcome::Granted || entry.principal != Principal::Anonymous.to_string()
        {
            return true;
        }
        self.refusals += 1;
        self.refusals <= ANONYMOUS_REFUSALS
    }
}
