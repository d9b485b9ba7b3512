//! Slots that are waited for, such as threads and processes.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::task::{JoinError, spawn_blocking};

use super::queue::Place;
use super::{Capacity, DISK_THREADS, Ledger, Queue, Source};

#[derive(Clone)]
pub struct FairSemaphore(Arc<Mutex<State>>);

struct State {
    supply: Capacity,
    taken: Ledger,
    /// Each belongs to a connection, so their number is bounded.
    waiting: Queue<oneshot::Sender<()>>,
}

/// A slot or a place in the queue, given up on drop.
pub struct SlotPermit {
    turns: FairSemaphore,
    source: Source,
    place: Place,
}

impl FairSemaphore {
    pub fn new(supply: Capacity) -> Self {
        let state = State { supply, taken: Ledger::default(), waiting: Queue::default() };
        Self(Arc::new(state.into()))
    }

    /// A lock that goes to each source in turn.
    pub fn one_at_a_time() -> Self {
        Self::new(Capacity { common: 1, reserve: 0 })
    }

    /// For the source that the running task works for.
    pub async fn take(&self) -> SlotPermit {
        let (source, (call, called)) = (Source::current(), oneshot::channel());
        let place = {
            let mut state = self.0.lock();
            let place = state.waiting.push(source, 1, call);
            state.call_next();
            place
        };
        let turn = SlotPermit { turns: self.clone(), source, place };
        let _ = called.await;
        turn
    }
}

impl State {
    fn call_next(&mut self) {
        let Self { supply, taken, waiting } = self;
        while taken.total() < supply.common + supply.reserve
            && let Some((source, call)) = waiting.pop(|source| taken.allows(source, 1, *supply))
        {
            taken.add(source, 1);
            let _ = call.send(());
        }
    }
}

impl SlotPermit {
    /// For C code that may block for ever. A thread cannot be stopped, so it keeps the slot past
    /// any deadline. It is not one of the runtime's, which shutdown would wait for.
    pub async fn on_own_thread<T: Send + 'static>(
        self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> std::io::Result<T> {
        let (sender, outcome) = oneshot::channel();
        std::thread::Builder::new().spawn(move || drop((sender.send(work()), self)))?;
        outcome.await.map_err(std::io::Error::other)
    }
}

impl Drop for SlotPermit {
    fn drop(&mut self) {
        let mut state = self.turns.0.lock();
        if state.waiting.remove(self.place).is_none() {
            state.taken.give_back(self.source, 1);
            state.call_next();
        }
    }
}

/// For waiting on the disk. The turn lasts until the result is taken, so results cannot pile up.
pub async fn off_thread<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, JoinError> {
    thread_local!(static DISK: FairSemaphore = FairSemaphore::new(DISK_THREADS));
    let turn = DISK.with(FairSemaphore::clone).take().await;
    spawn_blocking(|| (work(), turn)).await.map(|(output, _)| output)
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;
    use crate::base::fair::{CURRENT, source};

    #[test]
    fn a_source_that_holds_every_common_slot_keeps_no_other_waiting() {
        let turns = FairSemaphore::new(Capacity { common: 2, reserve: 4 });
        let ask = |from| Box::pin(CURRENT.scope(source(from), turns.take()));
        let mut held = vec![ask(1).now_or_never().unwrap(), ask(1).now_or_never().unwrap()];
        let (mut gives_up, mut third) = (ask(1), ask(1));
        assert!((&mut gives_up).now_or_never().is_none() && (&mut third).now_or_never().is_none());
        assert!(ask(2).now_or_never().is_some());

        drop(gives_up);
        assert!((&mut third).now_or_never().is_none());
        held.pop();
        assert!(third.now_or_never().is_some());
        assert_eq!(turns.0.lock().taken.total(), 1);
    }
}
