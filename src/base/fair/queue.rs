//! A queue in which sources take turns.
//!
//! Items wait in order of a virtual finishing time. Each source's items follow one
//! another, so a source with hundreds waiting delays others by one item.

use std::collections::{BTreeMap, BTreeSet};

use super::Source;

/// The finishing time, and then the order of arrival.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place(u64, u64);

pub struct Queue<T> {
    waiting: BTreeMap<Place, (Source, T)>,
    by_source: BTreeSet<(Source, Place)>,
    now: u64,
    arrivals: u64,
}

impl<T> Default for Queue<T> {
    fn default() -> Self {
        Self { waiting: BTreeMap::new(), by_source: BTreeSet::new(), now: 0, arrivals: 0 }
    }
}

impl<T> Queue<T> {
    pub fn len(&self) -> usize {
        self.waiting.len()
    }

    /// `weight` is how many ordinary items it counts as.
    pub fn push(&mut self, source: Source, weight: u64, item: T) -> Place {
        let own = (source, Place::default())..(source, Place(u64::MAX, 0));
        let latest = self.by_source.range(own).next_back().map_or(0, |(_, place)| place.0);
        self.arrivals += 1;
        let place = Place(latest.max(self.now) + weight, self.arrivals);
        self.waiting.insert(place, (source, item));
        self.by_source.insert((source, place));
        place
    }

    /// The first item whose source may go.
    pub fn pop(&mut self, may_go: impl Fn(Source) -> bool) -> Option<(Source, T)> {
        let (&place, _) = self.waiting.iter().find(|(_, (source, _))| may_go(*source))?;
        self.now = self.now.max(place.0);
        self.remove(place)
    }

    pub fn pop_last(&mut self) -> Option<(Source, T)> {
        self.remove(*self.waiting.last_key_value()?.0)
    }

    pub fn remove(&mut self, place: Place) -> Option<(Source, T)> {
        let (source, item) = self.waiting.remove(&place)?;
        self.by_source.remove(&(source, place));
        Some((source, item))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::fair::source;

    /// The order in which items, named by their positions, leave.
    fn order(items: &[(u8, u64)]) -> Vec<usize> {
        let mut queue = Queue::default();
        for (position, &(from, weight)) in items.iter().enumerate() {
            queue.push(source(from), weight, position);
        }
        let order = std::iter::from_fn(|| Some(queue.pop(|_| true)?.1)).collect();
        assert!(queue.by_source.is_empty());
        order
    }

    #[test]
    fn a_busy_source_delays_another_by_one_item() {
        assert_eq!(order(&[(1, 1), (1, 1), (1, 1), (2, 1)]), [0, 3, 1, 2]);
    }

    #[test]
    fn the_heaviest_wait_longest() {
        assert_eq!(order(&[(1, 5), (2, 9), (3, 1), (4, 7)]), [2, 0, 3, 1]);
    }
}
