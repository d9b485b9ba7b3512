//! How much of one thing each source holds, and how much more it may take.

use std::collections::{BTreeMap, BTreeSet};

use super::Source;

/// A source may hold this fraction of what is left of a reserve, so some is left for the next.
const RESERVE_DIVISOR: usize = 4;

#[derive(Clone, Copy, Debug)]
pub struct Capacity {
    /// For whoever comes first, so that a site's one busy portal is not held back.
    pub common: usize,
    /// Once that is gone, for sources that hold little.
    pub reserve: usize,
}

#[derive(Default)]
pub struct Ledger {
    total: usize,
    held: BTreeMap<Source, usize>,
    by_amount: BTreeSet<(usize, Source)>,
}

impl Ledger {
    pub fn total(&self) -> usize {
        self.total
    }

    pub fn held(&self, source: Source) -> usize {
        self.held.get(&source).copied().unwrap_or(0)
    }

    /// Whoever holds the most comes first.
    pub fn holders(&self) -> impl ExactSizeIterator<Item = (usize, Source)> {
        self.by_amount.iter().rev().copied()
    }

    pub fn allows(&self, source: Source, amount: usize, supply: Capacity) -> bool {
        let left = supply.common.saturating_add(supply.reserve).saturating_sub(self.total);
        self.total + amount <= supply.common || self.held(source) + amount <= left / RESERVE_DIVISOR
    }

    /// Says whether it was allowed.
    pub fn take(&mut self, source: Source, amount: usize, supply: Capacity) -> bool {
        let is_allowed = self.allows(source, amount, supply);
        if is_allowed {
            self.add(source, amount);
        }
        is_allowed
    }

    pub fn add(&mut self, source: Source, amount: usize) {
        self.set(source, self.held(source) + amount);
    }

    pub fn give_back(&mut self, source: Source, amount: usize) {
        self.set(source, self.held(source).saturating_sub(amount));
    }

    fn set(&mut self, source: Source, amount: usize) {
        let before = self.held.remove(&source).unwrap_or(0);
        self.by_amount.remove(&(before, source));
        self.total = self.total - before + amount;
        if amount > 0 {
            self.held.insert(source, amount);
            self.by_amount.insert((amount, source));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::fair::source;

    #[test]
    fn each_greedy_source_leaves_some_for_the_next() {
        let (mut ledger, supply) = (Ledger::default(), Capacity { common: 32, reserve: 32 });
        let mut grab = |n| (0..99).take_while(|_| ledger.take(source(n), 1, supply)).count();
        assert_eq!([1, 1, 2, 3, 4].map(&mut grab), [32, 0, 6, 5, 4]);
        assert!((5..99).map(grab).sum::<usize>() <= 64 - 47);

        ledger.give_back(source(1), 32);
        assert_eq!(ledger.holders().next(), Some((6, source(2))));
    }
}
