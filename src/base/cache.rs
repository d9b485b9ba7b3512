//! A cache that is bounded in bytes, for values whose size a peer chooses.

use std::hash::Hash;

use lru::LruCache;
use parking_lot::Mutex;

/// The entry that was used least lately makes room for a new one.
pub struct Cache<K, V> {
    max_bytes: usize,
    contents: Mutex<Contents<K, V>>,
}

struct Contents<K, V> {
    /// Each value with its size.
    entries: LruCache<K, (V, usize)>,
    bytes: usize,
}

impl<K: Hash + Eq, V: Clone> Cache<K, V> {
    pub fn new(max_bytes: usize) -> Self {
        Self { max_bytes, contents: Contents { entries: LruCache::unbounded(), bytes: 0 }.into() }
    }

    pub fn get(&self, key: &K) -> Option<V> {
        self.contents.lock().entries.get(key).map(|(value, _)| value.clone())
    }

    /// `bytes` is all the memory that the key and the value hold. What could never fit is not kept.
    pub fn put(&self, key: K, value: V, bytes: usize) {
        let Contents { entries, bytes: total } = &mut *self.contents.lock();
        *total -= entries.pop(&key).map_or(0, |(_, freed)| freed);
        let Some(room_for_others) = self.max_bytes.checked_sub(bytes) else {
            return;
        };
        while *total > room_for_others
            && let Some((_, (_, freed))) = entries.pop_lru()
        {
            *total -= freed;
        }
        entries.put(key, (value, bytes));
        *total += bytes;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_least_used_entries_leave_until_a_new_one_fits() {
        let cache = Cache::new(10);
        let kept = || ('a'..='e').filter_map(|key| cache.get(&key)).collect::<String>();
        let put = |key, bytes| cache.put(key, key, bytes);
        "abcc".chars().for_each(|key| put(key, 3));
        assert_eq!(kept(), "abc");

        cache.get(&'a');
        put('d', 5);
        assert_eq!(kept(), "ad");

        put('e', 11);
        assert_eq!(kept(), "ad");
    }
}
