//! Slowing the guessing of passphrases.
//!
//! Guesses are counted for each pair of source and username, so a guesser locks out neither the
//! owner at another address nor a portal's other users. A source that guesses at many usernames
//! is only slowed, for the same reason.

mod pace;

use std::collections::BTreeMap;
use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::Arc;
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;
use sha2::{Digest, Sha256};
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::base::fair::Source;
use crate::base::text::Text;
use crate::config::Limits;
use crate::protocol::CredentialId;
use crate::repository::Refusal;
use pace::{Check, Pace};

/// Pushing a count out takes this many wrong guesses, each at the price of a key derivation.
const REMEMBERED: usize = 65_536;
/// Of one pair's guesses. Further ones count against the whole username.
pub(super) const MAX_SCOPED: usize = 512;
/// Enough to put a guesser behind a full queue.
const MAX_SUSPICION: u64 = 4096;
/// A username under attack makes its owner suspect too. Sources that have already been wrong
/// about it are this many times more so, so that the owner passes them in the queue.
const REPEAT_FACTOR: u64 = 1024;

/// What a passphrase is tried on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Target {
    Password,
    /// By a digest of its name, which is stored.
    Credential(u64),
}

impl Target {
    pub fn of(id: &CredentialId) -> Self {
        let digest = Sha256::digest(id.name.as_ref().map_or(&[][..], Text::as_bytes));
        Self::Credential(u64::from_be_bytes(digest.first_chunk().copied().unwrap_or_default()))
    }
}

/// What a wrong guess counts against.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scope {
    Username,
    /// The search of `check_multiple_credentials` tried it here, and found it right for another.
    Credential(u64),
}

pub(in crate::repository) struct Throttle {
    /// Keys are keyed hashes, so a long username costs nothing and cannot be made to collide.
    hasher: RandomState,
    state: Mutex<State>,
}

struct State {
    pairs: LruCache<u64, Pair>,
    paces: LruCache<u64, Arc<Pace>>,
    /// For each source and each username: its wrong guesses, and when the last was.
    totals: LruCache<u64, (u64, Instant)>,
}

#[derive(Default)]
struct Pair {
    /// When each stops counting.
    wrong: Vec<(Instant, Scope)>,
    running: usize,
    settled: Arc<Notify>,
}

/// Leave to check one passphrase, against however many credentials. It is counted when dropped.
pub(in crate::repository) struct Attempt {
    throttle: Arc<Throttle>,
    pair: u64,
    totals: [u64; 2],
    window: Duration,
    /// Credentials that have had all their guesses, with the seconds until they get another.
    barred: BTreeMap<u64, u64>,
    check: Option<Check>,
    findings: Mutex<CheckResults>,
}

#[derive(Default)]
struct CheckResults {
    misses: Vec<Target>,
    has_hit: bool,
    has_skipped: bool,
}

impl Throttle {
    pub fn new() -> Arc<Self> {
        // Unbounded caches are not allocated up front. `remember` keeps the bound.
        let state = State {
            pairs: LruCache::unbounded(),
            paces: LruCache::unbounded(),
            totals: LruCache::unbounded(),
        };
        Arc::new(Self { hasher: RandomState::new(), state: state.into() })
    }

    /// Checks that are still running might all be wrong, so no more start than
    /// there are guesses left. The others wait, for they might all be right.
    ///
    /// `stored` is how much longer each guess in the store counts. The count here
    /// holds even if the store cannot be written.
    pub async fn begin(
        self: &Arc<Self>,
        source: Source,
        username: &Text,
        stored: &[(Duration, Scope)],
        limits: &Limits,
    ) -> Result<Attempt, Refusal> {
        let (key, asked) = (self.key((source, username)), Instant::now());
        let (barred, is_first) = loop {
            let settled = {
                let mut state = self.state.lock();
                let pair = remember(&mut state.pairs, key);
                pair.wrong.retain(|(end, _)| *end > asked);
                if stored.len() > pair.wrong.len() {
                    pair.wrong =
                        stored.iter().map(|&(left, scope)| (asked + left, scope)).collect();
                }
                if let Some(barred) = pair.start(limits.wrong_passphrases)? {
                    break (barred, pair.wrong.is_empty() && pair.running == 1);
                }
                Arc::clone(&pair.settled).notified_owned()
            };
            // The pair may be forgotten meanwhile, and then nobody would wake us.
            let _ = tokio::time::timeout(Duration::from_secs(1), settled).await;
        };
        let mut attempt = Attempt {
            throttle: Arc::clone(self),
            pair: key,
            totals: [self.key(source), self.key(username)],
            window: limits.wrong_passphrase_window,
            barred,
            check: None,
            findings: Mutex::default(),
        };
        let pace = Arc::clone(remember(&mut self.state.lock().paces, self.key(source)));
        attempt.check = Some(pace.wait(limits.wrong_passphrases_per_source, is_first).await?);
        Ok(attempt)
    }

    fn key(&self, value: impl Hash) -> u64 {
        self.hasher.hash_one(value)
    }
}

fn remember<V: Default>(cache: &mut LruCache<u64, V>, key: u64) -> &mut V {
    make_room(cache, key);
    cache.get_or_insert_mut(key, V::default)
}

fn make_room<V>(cache: &mut LruCache<u64, V>, key: u64) {
    if cache.len() >= REMEMBERED && !cache.contains(&key) {
        cache.pop_lru();
    }
}

impl Pair {
    /// Starts a check and says which credentials it must leave out, or `None` if it must wait.
    fn start(&mut self, limit: usize) -> Result<Option<BTreeMap<u64, u64>>, Refusal> {
        let now = Instant::now();
        self.wrong.retain(|(end, _)| *end > now);
        let mut counts = BTreeMap::new();
        for &(end, scope) in &self.wrong {
            let (count, soonest) = counts.entry(scope).or_insert((0, u64::MAX));
            (*count, *soonest) = (*count + 1, (*soonest).min((end - now).as_secs() + 1));
        }
        let (everywhere, soonest) = counts.remove(&Scope::Username).unwrap_or((0, u64::MAX));
        if everywhere >= limit {
            return Err(Refusal::Throttled(soonest));
        }
        let (mut barred, mut most) = (BTreeMap::new(), everywhere);
        for (scope, (here, seconds)) in counts {
            match scope {
                Scope::Credential(name) if everywhere + here >= limit => {
                    barred.insert(name, seconds.min(soonest));
                }
                _ => most = most.max(everywhere + here),
            }
        }
        let may_start = most + self.running < limit;
        self.running += usize::from(may_start);
        Ok(may_start.then_some(barred))
    }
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

    pub fn allows(&self, target: Target) -> Result<(), Refusal> {
        let Target::Credential(name) = target else { return Ok(()) };
        let Some(&seconds) = self.barred.get(&name) else { return Ok(()) };
        self.findings.lock().has_skipped = true;
        Err(Refusal::Throttled(seconds))
    }

    pub fn miss(&self, target: Target) {
        self.findings.lock().misses.push(target);
    }

    /// This excuses no miss elsewhere, since a guesser may have stored a decoy under the guess.
    pub fn hit(&self, target: Target) {
        let mut findings = self.findings.lock();
        findings.misses.retain(|missed| *missed != target);
        findings.has_hit = true;
    }

    pub fn was_partly_checked(&self) -> bool {
        let findings = self.findings.lock();
        findings.has_skipped && !findings.misses.is_empty()
    }

    /// A passphrase that was right for nothing is one guess at the username.
    pub fn misses(&self) -> Vec<Scope> {
        let findings = self.findings.lock();
        let scoped = |target: &Target| match target {
            Target::Credential(name) if findings.has_hit => Some(Scope::Credential(*name)),
            _ => None,
        };
        findings.misses.iter().map(scoped).collect::<Option<_>>().unwrap_or(vec![Scope::Username])
    }
}

impl Drop for Attempt {
    fn drop(&mut self) {
        let misses = self.misses();
        let (mut state, now) = (self.throttle.state.lock(), Instant::now());
        let pair = remember(&mut state.pairs, self.pair);
        pair.running = pair.running.saturating_sub(1);
        for &scope in &misses {
            let scope = if pair.wrong.len() < MAX_SCOPED { scope } else { Scope::Username };
            pair.wrong.push((now + self.window, scope));
        }
        pair.settled.notify_waiters();
        // Right passphrases are cheap to send, so they must not push wrong ones out.
        if pair.running == 0 && pair.wrong.is_empty() {
            state.pairs.pop(&self.pair);
        }
        if misses.is_empty() {
            return;
        }
        self.check.take().into_iter().for_each(Check::was_wrong);
        for key in self.totals {
            make_room(&mut state.totals, key);
            let (count, last) = state.totals.get_or_insert_mut(key, || (0, now));
            (*count, *last) = (if last.elapsed() < self.window { *count + 1 } else { 1 }, now);
        }
    }
}

#[cfg(test)]
mod tests;
