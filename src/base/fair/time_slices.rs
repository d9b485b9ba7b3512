//! Sharing a worker thread's time.
//!
//! A runtime takes turns among tasks, so a source with a thousand connections would get a thousand
//! turns to another's one. Here all of a source's tasks rest once they have used a slice together.

use std::cell::RefCell;
use std::collections::HashMap;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use super::{CURRENT, Source};

const SLICE: Duration = Duration::from_millis(3);
/// A source that overruns a slice by far rests for about as long, if others have work too.
const OVERRUN: Duration = Duration::from_millis(10);
const LONGEST_REST: Duration = Duration::from_millis(100);
const MAX_COUNTED: usize = 1024;

thread_local! {
    static WORKER: RefCell<Worker> = RefCell::default();
}

#[derive(Default)]
struct Worker {
    used: HashMap<Source, Duration>,
    /// With the tasks that have asked to run meanwhile.
    resting: HashMap<Source, Vec<Waker>>,
    last: Option<Source>,
    /// When the worker last went from one source to another.
    switched: Option<Instant>,
    /// When the running task was given the worker.
    began: Option<Instant>,
}

impl Source {
    /// Runs `task` so that its time, and each turn that it takes, counts against this source.
    pub fn run<F: Future>(self, task: F) -> impl Future<Output = F::Output> {
        let mut task = Box::pin(task);
        let sliced = move |context: &mut Context<'_>| poll(self, task.as_mut(), context);
        CURRENT.scope(self, std::future::poll_fn(sliced))
    }
}

fn poll<F: Future>(
    source: Source,
    task: Pin<&mut F>,
    context: &mut Context<'_>,
) -> Poll<F::Output> {
    let put_off = |worker: &mut Worker| {
        worker.resting.get_mut(&source).map(|tasks| tasks.push(context.waker().clone()))
    };
    if WORKER.with_borrow_mut(put_off).is_some() {
        return Poll::Pending;
    }
    let began = Instant::now();
    WORKER.with_borrow_mut(|worker| worker.began = Some(began));
    let outcome = task.poll(context);
    if let Some(time) = WORKER.with_borrow_mut(|worker| worker.count(source, began)) {
        tokio::spawn(rest(source, time));
    }
    outcome
}

/// For a loop whose length a caller chooses: a task can be made to rest only where it waits.
pub async fn pause() {
    if WORKER.with_borrow(|worker| worker.began).is_some_and(|began| began.elapsed() >= SLICE) {
        tokio::task::yield_now().await;
    }
}

impl Worker {
    /// How long the source must now rest, if it must.
    fn count(&mut self, source: Source, began: Instant) -> Option<Duration> {
        self.began = None;
        if self.last.replace(source).is_some_and(|last| last != source) {
            self.switched = Some(began);
        }
        if self.used.len() > MAX_COUNTED {
            self.used.clear();
        }
        let used = self.used.entry(source).or_default();
        *used += began.elapsed();
        let used = (*used >= SLICE).then(|| std::mem::take(used))?;
        self.resting.insert(source, Vec::new());
        let is_shared = self.switched.is_some_and(|at| began - at < LONGEST_REST);
        Some(if is_shared && used > OVERRUN { used.min(LONGEST_REST) } else { Duration::ZERO })
    }
}

/// Even the shortest rest lets the runtime look at its sockets, and run what else is ready.
async fn rest(source: Source, time: Duration) {
    match time {
        Duration::ZERO => tokio::task::yield_now().await,
        _ => tokio::time::sleep(time).await,
    }
    let tasks = WORKER.with_borrow_mut(|worker| worker.resting.remove(&source));
    tasks.into_iter().flatten().for_each(Waker::wake);
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use parking_lot::Mutex;

    use super::*;
    use crate::base::fair::source;

    #[tokio::test]
    async fn many_tasks_of_one_source_delay_another_by_a_slice() {
        let order = Arc::new(Mutex::new(Vec::new()));
        let spawn = |from| {
            let order = Arc::clone(&order);
            tokio::spawn(source(from).run(async move {
                std::thread::sleep(SLICE);
                order.lock().push(from);
            }))
        };
        futures_util::future::join_all([1, 1, 1, 1, 2].map(spawn)).await;
        assert_eq!(*order.lock(), [1, 2, 1, 1, 1]);
    }
}
