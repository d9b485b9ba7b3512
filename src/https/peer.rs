//! What the requests of one connection share.

use std::cell::Cell;
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use super::pacing::Reading;
use crate::net::admission::{Busy, ConnectionPermit};
use crate::pki::Chain;
use crate::repository::{Commands, Repository};

/// For a reply to be read and the next request's head to arrive. Longer than scrapers' usual minute.
pub(super) const BETWEEN_REQUESTS: Duration = Duration::from_secs(75);

tokio::task_local! {
    /// A connection's requests all run in its own task.
    pub(super) static PEER: Rc<Peer>;
}

pub(super) struct Peer {
    pub source: IpAddr,
    /// Not yet verified. That is done for each request, so that a revocation counts at once.
    pub chain: Result<Option<Chain>, String>,
    pub permit: Arc<ConnectionPermit>,
    pub repository: Arc<Repository>,
    pub commands: Commands,
    /// `None` while a request runs, which has a deadline of its own.
    pub idle_until: Cell<Option<Instant>>,
    pub reading: Rc<Reading>,
}

impl Peer {
    pub fn begin_request(&self) -> Result<(), Busy> {
        self.reading.expect_nothing();
        self.idle_until.set(None);
        self.permit.begin_request()
    }

    pub async fn receive_body<T>(
        &self,
        declared: usize,
        receive: impl Future<Output = T>,
    ) -> Result<T, Busy> {
        self.reading.expect_body(declared);
        let received = self.permit.wait_for_client(receive).await;
        self.reading.expect_nothing();
        received
    }

    pub fn end_request(&self) {
        self.reading.expect_head();
        self.permit.end_request();
        self.idle_until.set(Some(Instant::now() + BETWEEN_REQUESTS));
    }

    pub async fn has_waited_too_long(&self) {
        loop {
            match self.idle_until.get() {
                Some(deadline) if deadline <= Instant::now() => return,
                deadline => {
                    sleep_until(deadline.unwrap_or(Instant::now() + BETWEEN_REQUESTS)).await
                }
            }
        }
    }
}
