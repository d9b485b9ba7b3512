//! How fast one source may be wrong, whatever the usernames.
//!
//! It has a minute's worth of guesses in hand, and gets them back at an even rate. A right
//! passphrase waits like any other, or the lack of a wait would show it to be right.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

use crate::repository::Refusal;

const MINUTE: Duration = Duration::from_secs(60);
/// After this a first try at a username goes ahead, or one guesser would shut a portal out.
const LONGEST_FIRST_WAIT: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct Pace {
    /// Only its head waits for a guess, so they go in order.
    line: tokio::sync::Mutex<()>,
    state: Mutex<State>,
    settled: Notify,
}

#[derive(Default)]
struct State {
    running: u32,
    /// When the source will have all its guesses back.
    restored: Option<Instant>,
}

/// One guess, which is given back on drop.
pub(super) struct Check {
    pace: Arc<Pace>,
    interval: Duration,
}

impl Pace {
    pub async fn wait(
        self: Arc<Self>,
        per_minute: usize,
        is_first: bool,
    ) -> Result<Check, Refusal> {
        let interval = MINUTE / per_minute.try_into().unwrap_or(u32::MAX);
        let turn = async {
            let _head = self.line.lock().await;
            while let Some(shortfall) = self.try_start(interval) {
                let _ = timeout(shortfall, self.settled.notified()).await;
            }
        };
        match timeout(if is_first { LONGEST_FIRST_WAIT } else { MINUTE }, turn).await {
            Ok(()) => {}
            Err(_) if is_first => self.state.lock().running += 1,
            Err(_) => return Err(Refusal::Busy("max_wrong_passphrases_per_source")),
        }
        Ok(Check { pace: self, interval })
    }

    /// Or says how long to wait, if no running check turns out right first.
    fn try_start(&self, interval: Duration) -> Option<Duration> {
        let mut state = self.state.lock();
        let owed = state.restored.map_or(Duration::ZERO, |restored| restored - Instant::now());
        let shortfall = (owed + interval * (state.running + 1)).saturating_sub(MINUTE);
        state.running += u32::from(shortfall.is_zero());
        (!shortfall.is_zero()).then_some(shortfall)
    }
}

impl Check {
    pub fn was_wrong(self) {
        let (mut state, now) = (self.pace.state.lock(), Instant::now());
        state.restored =
            Some((state.restored.unwrap_or(now).max(now) + self.interval).min(now + MINUTE));
    }
}

impl Drop for Check {
    fn drop(&mut self) {
        self.pace.state.lock().running -= 1;
        self.pace.settled.notify_one();
    }
}
