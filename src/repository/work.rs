//! Slow work, kept off the threads that serve connections, bounded, and fairly shared.
//!
//! Jobs wait in order of a virtual finishing time. Each source's jobs follow one
//! another, so a source with hundreds waiting delays others by one job. A job
//! counts as longer the more wrong passphrases have lately come from its source
//! or for its username, so guessers give way to everybody else.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::net::IpAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use parking_lot::{Condvar, Mutex};
use tokio::sync::oneshot;

use super::Refusal;
use crate::config::Limits;

/// Whose job it is, and how many ordinary jobs it counts as.
#[derive(Clone, Copy)]
pub(super) struct Share {
    pub source: IpAddr,
    pub weight: u64,
}

/// Its threads end when it is dropped.
pub(super) struct Work(Arc<Shared>);

struct Shared {
    queue: Mutex<Queue>,
    arrival: Condvar,
}

#[derive(Default)]
struct Queue {
    limit: usize,
    /// By finishing time, and then by arrival.
    waiting: BTreeMap<(u64, u64), (IpAddr, Task)>,
    /// The latest finishing time among each source's waiting jobs.
    latest: HashMap<IpAddr, u64>,
    now: u64,
    arrivals: u64,
    closed: bool,
}

/// Is told whether to run, or that it has lost its place.
type Task = Box<dyn FnOnce(bool) + Send>;

impl Work {
    /// The same few threads do all of it, so scrypt's 16 MiB is reused and not multiplied.
    pub fn start(limits: &Limits) -> io::Result<Self> {
        let queue = Queue { limit: limits.queued_work, ..Queue::default() };
        let work = Self(Arc::new(Shared { queue: queue.into(), arrival: Condvar::new() }));
        for _ in 0..limits.key_derivations {
            let shared = Arc::clone(&work.0);
            std::thread::Builder::new().name("derive".into()).spawn(move || shared.serve())?;
        }
        Ok(work)
    }

    /// For deriving a key from a passphrase, or generating one.
    pub async fn compute<T: Send + 'static>(
        &self,
        share: Share,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        let (sender, outcome) = oneshot::channel();
        let task = move |has_turn: bool| drop(sender.send(has_turn.then(work)));
        let displaced = self.0.queue.lock().push(share, Box::new(task));
        self.0.arrival.notify_one();
        if let Some(task) = displaced {
            task(false);
        }
        outcome.await.map_err(Refusal::internal)?.ok_or(Refusal::Busy("max_queued_work"))
    }
}

impl Drop for Work {
    fn drop(&mut self) {
        self.0.queue.lock().closed = true;
        self.0.arrival.notify_all();
    }
}

impl Shared {
    fn serve(&self) {
        loop {
            let mut queue = self.queue.lock();
            self.arrival.wait_while(&mut queue, |queue| queue.waiting.is_empty() && !queue.closed);
            let Some(task) = queue.pop() else { return };
            drop(queue);
            // A panic fails that one request.
            let _ = catch_unwind(AssertUnwindSafe(|| task(true)));
        }
    }
}

impl Queue {
    /// When the queue is full, returns the job that would run last, which may be this one.
    fn push(&mut self, Share { source, weight }: Share, task: Task) -> Option<Task> {
        let finish =
            self.latest.get(&source).map_or(self.now, |&latest| latest.max(self.now)) + weight;
        self.arrivals += 1;
        self.latest.insert(source, finish);
        self.waiting.insert((finish, self.arrivals), (source, task));
        if self.waiting.len() <= self.limit {
            return None;
        }
        let (_, (loser, task)) = self.waiting.pop_last()?;
        match self.waiting.iter().rfind(|(_, (source, _))| *source == loser) {
            Some(((finish, _), _)) => self.latest.insert(loser, *finish),
            None => self.latest.remove(&loser),
        };
        Some(task)
    }

    fn pop(&mut self) -> Option<Task> {
        let ((finish, _), (source, task)) = self.waiting.pop_first()?;
        self.now = finish;
        if self.latest.get(&source) == Some(&finish) {
            self.latest.remove(&source);
        }
        Some(task)
    }
}

/// For waiting on the disk.
pub(super) async fn off_thread<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Refusal> {
    tokio::task::spawn_blocking(work).await.map_err(Refusal::internal)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn share(source: u8, weight: u64) -> Share {
        Share { source: [127, 0, 0, source].into(), weight }
    }

    /// The order in which jobs, named by their positions, run; and those that were turned away.
    fn schedule(limit: usize, shares: &[Share]) -> (Vec<usize>, Vec<usize>) {
        let log = Arc::new(Mutex::new((Vec::new(), Vec::new())));
        let mut queue = Queue { limit, ..Queue::default() };
        for (position, &share) in shares.iter().enumerate() {
            let log = Arc::clone(&log);
            let task = move |runs| {
                if runs { log.lock().0.push(position) } else { log.lock().1.push(position) }
            };
            queue.push(share, Box::new(task)).into_iter().for_each(|task| task(false));
        }
        std::iter::from_fn(|| queue.pop()).for_each(|task| task(true));
        assert!(queue.latest.is_empty());
        log.lock().clone()
    }

    #[test]
    fn a_busy_source_delays_another_by_one_job() {
        assert_eq!(
            schedule(9, &[share(1, 1), share(1, 1), share(1, 1), share(2, 1)]).0,
            [0, 3, 1, 2]
        );
    }

    #[test]
    fn guessers_wait_longest_and_are_the_first_to_be_turned_away() {
        assert_eq!(
            schedule(2, &[share(1, 5), share(2, 9), share(3, 1), share(4, 7)]),
            (vec![2, 0], vec![1, 3])
        );
    }

    #[tokio::test]
    async fn a_panic_fails_one_job_and_keeps_its_thread() {
        let work = Work::start(&Limits { key_derivations: 1, ..Limits::default() }).unwrap();
        assert!(matches!(
            work.compute::<()>(share(1, 1), || panic!("on purpose")).await,
            Err(Refusal::Internal(_))
        ));
        assert_eq!(work.compute(share(1, 1), || 7).await.unwrap(), 7);
    }
}
