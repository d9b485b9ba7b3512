//! Knowing a signed request again.
//!
//! A host's recent requests are remembered one by one. Forgetting one raises a floor, at or
//! below which everything is refused. So the guard is small, and never lets a request in twice.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::base::clock::Timestamp;
use crate::doors::enrolled::HostError;

/// Also the most requests that a host can make with one timestamp.
const MAX_MARKS: usize = 256;
const USUAL_MARKS: usize = 16;
/// A request may be overtaken by ones signed this much later.
const REORDERING: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Fingerprint(Timestamp, u64);

impl Fingerprint {
    /// Two messages that share a hash are both taken for the first, which errs on the safe side.
    pub fn of(time: Timestamp, message: &[u8]) -> Self {
        let hash = Sha256::digest(message);
        Self(time, u64::from_be_bytes(hash.first_chunk().copied().unwrap_or_default()))
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct ReplayGuard {
    floor: Timestamp,
    /// Oldest first.
    marks: Vec<Fingerprint>,
}

impl ReplayGuard {
    pub fn admit(&mut self, mark: Fingerprint, now: Timestamp) -> Result<(), HostError> {
        let Fingerprint(time, _) = mark;
        let place = self.marks.binary_search(&mark).err().filter(|_| time > self.floor);
        let place = place.ok_or(HostError::Replayed)?;
        if self.marks.len() >= MAX_MARKS && self.marks.first().is_some_and(|old| old.0 >= time) {
            return Err(HostError::TooFast);
        }
        self.marks.insert(place, mark);
        let stale = time.min(now) - REORDERING;
        while let Some(&Fingerprint(oldest, _)) = self.marks.first()
            && self.marks.len() > if oldest < stale { USUAL_MARKS } else { MAX_MARKS }
        {
            self.floor = oldest;
            self.marks.retain(|mark| mark.0 > oldest);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(32))]

        #[test]
        fn nothing_gets_in_twice(requests in prop::collection::vec((1..40_i64, 0..40_u64), 2000)) {
            let (mut guard, mut admitted) = (ReplayGuard::default(), BTreeSet::new());
            for (now, (time, hash)) in (0..).map(|count| count / 50).zip(requests) {
                if guard.admit(Fingerprint(Timestamp(time), hash), Timestamp(now)).is_ok() {
                    prop_assert!(admitted.insert((time, hash)));
                }
                prop_assert!(guard.marks.len() <= MAX_MARKS);
            }
            prop_assert!(admitted.len() >= USUAL_MARKS);
        }
    }

    #[test]
    fn a_full_guard_refuses_until_the_next_second_and_a_steady_one_stays_small() {
        let mut guard = ReplayGuard::default();
        let mut admit =
            |time, hash| guard.admit(Fingerprint(Timestamp(time), hash), Timestamp(time));
        (0..MAX_MARKS as u64).for_each(|hash| admit(1, hash).unwrap());
        assert!(matches!(admit(1, u64::MAX), Err(HostError::TooFast)));
        (2..1000).for_each(|time| admit(time, 0).unwrap());
        assert!(matches!(admit(1, 0), Err(HostError::Replayed)));
        admit(990, 1).unwrap();
        assert!(guard.marks.len() <= USUAL_MARKS + 1);
    }
}
