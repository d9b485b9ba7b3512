//! Slow work, kept off the threads that serve connections and bounded in amount.

use std::sync::Arc;

use tokio::sync::Semaphore;

use super::Refusal;
use crate::config::Limits;

pub(super) struct Work {
    running: Arc<Semaphore>,
    waiting: Semaphore,
}

impl Work {
    pub fn new(limits: &Limits) -> Self {
        Self {
            running: Arc::new(Semaphore::new(limits.key_derivations)),
            waiting: Semaphore::new(limits.queued_work),
        }
    }

    /// For deriving a key from a passphrase, or generating one.
    pub async fn compute<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        let place = self.waiting.try_acquire().map_err(|_| Refusal::Busy("max_queued_work"))?;
        let turn = Arc::clone(&self.running).acquire_owned().await.map_err(Refusal::internal)?;
        drop(place);
        // The thread holds the turn, since it runs on even if nobody waits for it.
        off_thread(move || (work(), drop(turn)).0).await
    }
}

/// For waiting on the disk.
pub(super) async fn off_thread<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Refusal> {
    tokio::task::spawn_blocking(work).await.map_err(Refusal::internal)
}
