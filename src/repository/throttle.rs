//! Slowing the guessing of passphrases.
//!
//! Guesses are counted for each pair of source and username, so a guesser locks
//! out neither the owner at another address nor a portal's other users.

use std::collections::VecDeque;
use std::hash::{BuildHasher, Hash, RandomState};
use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::Refusal;
use crate::config::Limits;
use crate::text::Text;

/// Pushing a count out takes this many wrong guesses, each at the price of a key derivation.
const REMEMBERED: NonZeroUsize = NonZeroUsize::new(65_536).unwrap();
/// Enough to put a guesser behind a full queue.
const MAX_SUSPICION: u64 = 4096;
/// A username under attack makes its owner suspect too. Sources that have already been wrong
/// about it are this many times more so, so that the owner passes them in the queue.
const REPEAT_FACTOR: u64 = 1024;

pub(super) struct Throttle {
    /// Keys are keyed hashes, so a long username costs nothing and cannot be made to collide.
    hasher: RandomState,
    state: Mutex<State>,
}

struct State {
    pairs: LruCache<u64, Pair>,
    /// For each source and each username: its wrong guesses, and when the last was.
    totals: LruCache<u64, (u64, Instant)>,
}

#[derive(Default)]
struct Pair {
    /// When each stops counting, soonest first.
    wrong: VecDeque<Instant>,
    running: usize,
    settled: Arc<Notify>,
}

/// Leave to check one passphrase, against however many credentials. It is counted when dropped.
pub(super) struct Attempt {
    throttle: Arc<Throttle>,
    pair: u64,
    totals: [u64; 2],
    window: Duration,
    /// The owners of the credentials that the passphrase did not open. `None` is PAM.
    misses: Mutex<Vec<Option<Text>>>,
}

impl Throttle {
    pub fn new() -> Arc<Self> {
        // Unbounded caches are not allocated up front. `remember` keeps the bound.
        let state = State { pairs: LruCache::unbounded(), totals: LruCache::unbounded() };
        Arc::new(Self { hasher: RandomState::new(), state: state.into() })
    }

    /// Checks that are still running might all be wrong, so no more start than
    /// there are guesses left. The others wait, for they might all be right.
    ///
    /// `stored` is how much longer each guess in the store counts. The count here
    /// holds even if the store cannot be written.
    pub async fn begin(
        self: &Arc<Self>,
        source: IpAddr,
        username: &Text,
        stored: &[Duration],
        limits: &Limits,
    ) -> Result<Attempt, Refusal> {
        let (key, window) = (self.key((source, username)), limits.wrong_passphrase_window);
        let asked = Instant::now();
        loop {
            let settled = {
                let mut state = self.state.lock();
                let pair = remember(&mut state.pairs, key, Pair::default);
                let now = Instant::now();
                pair.wrong.retain(|end| *end > now);
                if stored.len() > pair.wrong.len() {
                    pair.wrong = stored.iter().map(|left| asked + *left).collect();
                }
                if let Some(soonest) =
                    pair.wrong.front().filter(|_| pair.wrong.len() >= limits.wrong_passphrases)
                {
                    return Err(Refusal::Throttled((*soonest - now).as_secs() + 1));
                }
                if pair.wrong.len() + pair.running < limits.wrong_passphrases {
                    pair.running += 1;
                    let totals = [self.key(source), self.key(username)];
                    return Ok(Attempt {
                        throttle: Arc::clone(self),
                        pair: key,
                        totals,
                        window,
                        misses: Mutex::default(),
                    });
                }
                Arc::clone(&pair.settled).notified_owned()
            };
            // The pair may be forgotten meanwhile, and then nobody would wake us.
            let _ = tokio::time::timeout(Duration::from_secs(1), settled).await;
        }
    }

    fn key(&self, value: impl Hash) -> u64 {
        self.hasher.hash_one(value)
    }
}

fn remember<V>(cache: &mut LruCache<u64, V>, key: u64, fresh: impl FnOnce() -> V) -> &mut V {
    if cache.len() >= REMEMBERED.get() && !cache.contains(&key) {
        cache.pop_lru();
    }
    cache.get_or_insert_mut(key, fresh)
}

impl Attempt {
    /// Grows with the wrong guesses that have lately come from this source, or for this username.
    pub fn suspicion(&self) -> u64 {
        let state = self.throttle.state.lock();
        let [from_source, for_username] = self.totals.map(|key| {
            let recent = state.totals.peek(&key).filter(|(_, last)| last.elapsed() < self.window);
            recent.map_or(0, |(count, _)| MAX_SUSPICION.min(*count))
        });
        let repeats = state.pairs.peek(&self.pair).map_or(0, |pair| pair.wrong.len() as u64);
        // Somebody who alone has mistyped is not part of an attack.
        let from_others = for_username.saturating_sub(repeats);
        from_source + for_username + REPEAT_FACTOR * repeats * from_others
    }

    pub fn was_wrong(&self) -> bool {
        !self.misses.lock().is_empty()
    }

    /// Finding which of an owner's credentials a passphrase opens is no guess. Opening
    /// one's own credential does not excuse having tried the passphrase on another's.
    pub fn record(&self, owner: Option<&Text>, was_right: bool) {
        let mut misses = self.misses.lock();
        if was_right {
            misses.retain(|missed| owner.is_some() && missed.as_ref() != owner);
        } else {
            misses.push(owner.cloned());
        }
    }
}

impl Drop for Attempt {
    fn drop(&mut self) {
        let (mut state, now) = (self.throttle.state.lock(), Instant::now());
        let was_wrong = self.was_wrong();
        let pair = remember(&mut state.pairs, self.pair, Pair::default);
        pair.running = pair.running.saturating_sub(1);
        pair.wrong.extend(was_wrong.then_some(now + self.window));
        pair.settled.notify_waiters();
        // Right passphrases are cheap to send, so they must not push wrong ones out.
        if pair.running == 0 && pair.wrong.is_empty() {
            state.pairs.pop(&self.pair);
        }
        for key in self.totals.into_iter().filter(|_| was_wrong) {
            let (count, last) = remember(&mut state.totals, key, || (0, now));
            (*count, *last) = (if last.elapsed() < self.window { *count + 1 } else { 1 }, now);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn begin(
        throttle: &Arc<Throttle>,
        source: u8,
        username: &str,
    ) -> Result<Attempt, Refusal> {
        throttle.begin([127, 0, 0, source].into(), &username.into(), &[], &Limits::default()).await
    }

    async fn guess(throttle: &Arc<Throttle>, times: usize) {
        for _ in 0..times {
            begin(throttle, 1, "u").await.unwrap().record(None, false);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn ten_wrong_guesses_hold_for_five_minutes_from_the_first() {
        let throttle = Throttle::new();
        guess(&throttle, 1).await;
        tokio::time::advance(Duration::from_secs(100)).await;
        guess(&throttle, 9).await;
        assert!(matches!(begin(&throttle, 1, "u").await, Err(Refusal::Throttled(201))));
        for (source, username, suspicion) in [(2, "u", 10), (1, "v", 10), (2, "v", 0)] {
            assert_eq!(begin(&throttle, source, username).await.unwrap().suspicion(), suspicion);
        }

        tokio::time::advance(Duration::from_secs(200)).await;
        guess(&throttle, 1).await;
        assert!(begin(&throttle, 1, "u").await.is_err());
    }

    #[tokio::test(start_paused = true)]
    async fn guesses_at_once_get_no_more_checks_than_guesses_in_turn() {
        let throttle = Throttle::new();
        guess(&throttle, 9).await;
        for (was_right, next_is_checked) in [(true, true), (false, false)] {
            let last = begin(&throttle, 1, "u").await.unwrap();
            let mut next = std::pin::pin!(begin(&throttle, 1, "u"));
            assert!(tokio::time::timeout(Duration::from_secs(9), &mut next).await.is_err());
            last.record(None, was_right);
            drop(last);
            assert_eq!(next.await.is_ok(), next_is_checked);
        }
    }

    #[tokio::test]
    async fn an_owner_under_attack_is_far_less_suspect_than_any_who_have_guessed() {
        let throttle = Throttle::new();
        for source in 1..=100 {
            begin(&throttle, source, "u").await.unwrap().record(None, false);
        }
        let owner = begin(&throttle, 200, "u").await.unwrap().suspicion();
        assert!(begin(&throttle, 1, "u").await.unwrap().suspicion() > 1000 * owner);
    }

    #[tokio::test]
    async fn only_the_same_owners_credential_excuses_a_miss() {
        for (opened, suspicion) in [("owner", 0), ("guesser", 2)] {
            let throttle = Throttle::new();
            let attempt = begin(&throttle, 1, "u").await.unwrap();
            attempt.record(Some(&"owner".into()), false);
            attempt.record(Some(&opened.into()), true);
            drop(attempt);
            assert_eq!(begin(&throttle, 1, "u").await.unwrap().suspicion(), suspicion);
        }
    }
}
