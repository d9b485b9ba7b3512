//! What connections hold, and lose to others while they keep the server waiting.

use std::collections::{BTreeSet, HashMap};

use tokio::time::Instant;

use super::{Capacity, Ledger, Source};

/// Holders are known by their numbers.
#[derive(Default)]
pub struct Pool {
    ledger: Ledger,
    claims: HashMap<u64, Claim>,
    waiting: BTreeSet<(Instant, u64)>,
    waiting_by_source: BTreeSet<(Source, Option<Instant>, u64)>,
}

#[derive(Clone, Copy)]
struct Claim {
    source: Source,
    amount: usize,
    /// While the server waits for the client: from when that counts as stalling.
    due: Option<Instant>,
}

pub enum Taken {
    Yes,
    /// This holder must leave first.
    InPlaceOf(u64),
    No,
}

impl Pool {
    pub fn held_by(&self, holder: u64) -> usize {
        self.claims.get(&holder).map_or(0, |claim| claim.amount)
    }

    /// Adds `amount` to what `holder` has. The reserve is touched only if nobody can give way.
    pub fn take(&mut self, holder: u64, source: Source, amount: usize, supply: Capacity) -> Taken {
        if self.ledger.total() + amount > supply.common
            && let Some(loser) = self.loser(source, amount).filter(|loser| *loser != holder)
        {
            return Taken::InPlaceOf(loser);
        }
        if !self.ledger.take(source, amount, supply) {
            return Taken::No;
        }
        self.claims.entry(holder).or_insert(Claim { source, amount: 0, due: None }).amount +=
            amount;
        Taken::Yes
    }

    /// Of those that wait for their clients, one gives way to a source that holds clearly less.
    /// Once it stalls, it also gives way to one that holds no more.
    fn loser(&self, newcomer: Source, amount: usize) -> Option<u64> {
        let first_of = |source| {
            let (found, _, holder) = self.waiting_by_source.range((source, None, 0)..).next()?;
            (*found == source).then_some(*holder)
        };
        let heaviest = self.ledger.holders().next().and_then(|(_, source)| first_of(source));
        let longest = self.waiting.first().map(|(_, holder)| *holder);
        let (own, now) = (self.ledger.held(newcomer), Instant::now());
        let rank = |holder| {
            let claim = self.claims.get(&holder)?;
            let (held, due) = (self.ledger.held(claim.source), claim.due?);
            let gives_way = held > own + amount || (held >= own && due <= now);
            gives_way.then_some((held, std::cmp::Reverse((due, holder))))
        };
        let ranked = [heaviest, longest, first_of(newcomer)].into_iter().flatten().filter_map(rank);
        ranked.max().map(|(_, std::cmp::Reverse((_, holder)))| holder)
    }

    /// `None` while the server is at work for `holder`, which then cannot lose its place.
    pub fn set_due(&mut self, holder: u64, due: Option<Instant>) {
        let Some(claim) = self.claims.get_mut(&holder) else { return };
        if let Some(before) = std::mem::replace(&mut claim.due, due) {
            self.waiting.remove(&(before, holder));
            self.waiting_by_source.remove(&(claim.source, Some(before), holder));
        }
        if let Some(due) = due {
            self.waiting.insert((due, holder));
            self.waiting_by_source.insert((claim.source, Some(due), holder));
        }
    }

    pub fn release(&mut self, holder: u64) {
        self.set_due(holder, None);
        if let Some(Claim { source, amount, .. }) = self.claims.remove(&holder) {
            self.ledger.give_back(source, amount);
        }
    }
}
