//! A limit on warnings that callers can bring about as often as they like.

use std::collections::HashSet;
use std::hash::{BuildHasher, Hash};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

const PERIOD: Duration = Duration::from_secs(600);
const MAX_SUBJECTS: usize = 100;

/// Admits each subject once in ten minutes, and a hundred subjects in all.
pub struct WarningLimit(Mutex<Option<(Instant, HashSet<u64>)>>);

impl WarningLimit {
    pub const fn new() -> Self {
        Self(Mutex::new(None))
    }

    pub fn admits(&self, subject: impl Hash, now: Instant) -> bool {
        let mut period = self.0.lock();
        period.take_if(|(start, _)| now - *start >= PERIOD);
        let (_, seen) = period.get_or_insert_with(|| (now, HashSet::new()));
        seen.len() < MAX_SUBJECTS && seen.insert(seen.hasher().hash_one(subject))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_subject_passes_once_in_a_period_and_not_too_many_do() {
        let (seldom, now) = (WarningLimit::new(), Instant::now());
        assert_eq!((0..1000).filter(|each| seldom.admits(each / 2, now)).count(), MAX_SUBJECTS);
        assert!(seldom.admits(0, now + PERIOD));
    }
}
