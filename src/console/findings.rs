//! What `procura check` finds outside the records, remembered so that no page waits long for it.

use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::{Mutex, watch};
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::parts::DAY;
use crate::admin::Installation;
use crate::admin::check::{self, Finding};
use crate::base::clock::Timestamp;

const GOOD_FOR: Duration = Duration::from_secs(30);
const PATIENCE: Duration = Duration::from_millis(400);

pub struct Findings {
    pub time: Timestamp,
    pub all: Vec<Finding>,
}

#[derive(Default)]
pub struct FindingsCache {
    latest: watch::Sender<Option<Arc<Findings>>>,
    running: Arc<Mutex<()>>,
}

impl FindingsCache {
    /// `None` while the first is still running.
    pub async fn latest(
        self: &Arc<Self>,
        installation: &Arc<Installation>,
    ) -> Option<Arc<Findings>> {
        let mut latest = self.latest.subscribe();
        let is_due =
            latest.borrow().as_ref().is_none_or(|last| last.time + GOOD_FOR <= Timestamp::now());
        if is_due && let Ok(turn) = Arc::clone(&self.running).try_lock_owned() {
            let (this, installation) = (Arc::clone(self), Arc::clone(installation));
            spawn_blocking(move || {
                let report =
                    check::all_but_records(&installation, DAY * check::USUAL_NOTICE_DAYS.into());
                let all = Handle::current().block_on(report).findings;
                this.latest.send_replace(Some(Arc::new(Findings { time: Timestamp::now(), all })));
                drop(turn);
            });
            let _ = timeout(PATIENCE, latest.changed()).await;
        }
        self.latest.borrow().clone()
    }
}
