//! Slow work, kept off the threads that serve connections, bounded, and fairly shared.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use parking_lot::{Condvar, Mutex};
use tokio::sync::oneshot;

use super::Refusal;
use crate::base::fair::{self, Queue, Source};
use crate::config::Limits;

/// Its threads end when it is dropped.
pub(super) struct ComputePool {
    shared: Arc<Shared>,
    max_waiting: usize,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    arrival: Condvar,
}

#[derive(Default)]
struct State {
    waiting: Queue<Task>,
    is_closed: bool,
}

/// Is told whether to run, or that it has lost its place.
type Task = Box<dyn FnOnce(bool) + Send>;

impl ComputePool {
    /// The same few threads do all of it, so scrypt's 16 MiB is reused and not multiplied.
    pub fn start(limits: &Limits) -> io::Result<Self> {
        let work = Self { shared: Arc::default(), max_waiting: limits.queued_work };
        for _ in 0..limits.key_derivations {
            let shared = Arc::clone(&work.shared);
            std::thread::Builder::new().name("derive".into()).spawn(move || shared.serve())?;
        }
        Ok(work)
    }

    /// For deriving a key from a passphrase, or generating one.
    pub async fn compute<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        self.compute_as(1, work).await
    }

    /// It waits as `weight` ordinary jobs would. When the queue is full, the job that would run
    /// last is turned away, which may be this one.
    pub async fn compute_as<T: Send + 'static>(
        &self,
        weight: u64,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        let (sender, outcome) = oneshot::channel();
        let task = move |has_turn: bool| drop(sender.send(has_turn.then(work)));
        let displaced = {
            let waiting = &mut self.shared.state.lock().waiting;
            waiting.push(Source::current(), weight, Box::new(task));
            (waiting.len() > self.max_waiting).then(|| waiting.pop_last()).flatten()
        };
        self.shared.arrival.notify_one();
        if let Some((_, task)) = displaced {
            task(false);
        }
        outcome.await.map_err(Refusal::internal)?.ok_or(Refusal::Busy("max_queued_work"))
    }
}

impl Drop for ComputePool {
    fn drop(&mut self) {
        self.shared.state.lock().is_closed = true;
        self.shared.arrival.notify_all();
    }
}

impl Shared {
    fn serve(&self) {
        loop {
            let mut state = self.state.lock();
            self.arrival
                .wait_while(&mut state, |state| state.waiting.len() == 0 && !state.is_closed);
            let Some((_, task)) = state.waiting.pop(|_| true) else { return };
            drop(state);
            // A panic fails that one request.
            let _ = catch_unwind(AssertUnwindSafe(|| task(true)));
        }
    }
}

/// For waiting on the disk.
pub(super) async fn off_thread<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Refusal> {
    fair::off_thread(work).await.map_err(Refusal::internal)
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn guessers_are_the_first_to_be_turned_away() {
        let limits = Limits { key_derivations: 0, queued_work: 1, ..Limits::default() };
        let work = ComputePool::start(&limits).unwrap();
        let job = |host: u8, weight| {
            Box::pin(Source::of([127, 0, 0, host].into()).run(work.compute_as(weight, || ())))
        };
        let (mut guesser, mut honest) = (job(1, 9), job(2, 1));
        assert!((&mut guesser).now_or_never().is_none() && (&mut honest).now_or_never().is_none());
        for turned_away in [guesser, job(3, 5)] {
            assert!(matches!(turned_away.now_or_never(), Some(Err(Refusal::Busy(_)))));
        }
    }

    #[tokio::test]
    async fn a_panic_fails_one_job_and_keeps_its_thread() {
        let work = ComputePool::start(&Limits { key_derivations: 1, ..Limits::default() }).unwrap();
        let panicked = work.compute::<()>(|| panic!("on purpose")).await;
        assert!(matches!(panicked, Err(Refusal::Internal(_))));
        assert_eq!(work.compute(|| 7).await.unwrap(), 7);
    }
}
