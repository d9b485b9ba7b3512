//! What lasts for all the steps of one request.

use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::time::Instant;

use crate::audit::Entry;
use crate::net::admission::ConnectionPermit;
use crate::policy::Caller;
use crate::repository::Refusal;

/// Who is asking, from where. It lasts for all the steps of one request.
#[derive(Clone, Debug)]
pub struct Call {
    /// Ties a request's log lines together.
    pub id: u64,
    pub source: IpAddr,
    pub caller: Caller,
    pub began: Instant,
    /// A step keeps its connection's place, even if the client has left.
    permit: Option<Arc<ConnectionPermit>>,
    pub(super) recorded: Arc<AtomicBool>,
}

impl Call {
    pub fn new(source: IpAddr, caller: Caller) -> Self {
        // Distinct across restarts and servers. Nothing relies on its being secret.
        let id = RandomState::new().hash_one(source);
        Self { id, source, caller, began: Instant::now(), permit: None, recorded: Arc::default() }
    }

    /// For a request that has come over a connection, and has yet to prove anything.
    pub fn with_permit(source: IpAddr, permit: &Arc<ConnectionPermit>) -> Self {
        Self { permit: Some(Arc::clone(permit)), ..Self::new(source, Caller::anonymous()) }
    }

    /// Whether a step has put the request's outcome in the audit trail.
    pub fn is_recorded(&self) -> bool {
        self.recorded.load(Ordering::Relaxed)
    }

    /// For a request that is run again.
    pub fn forget_outcome(&self) {
        self.recorded.store(false, Ordering::Relaxed);
    }

    /// Counts memory whose size a caller chose, for as long as the request lasts.
    pub(in crate::repository) fn hold(&self, bytes: usize) -> Result<(), Refusal> {
        Ok(self.permit.as_ref().map_or(Ok(()), |permit| permit.hold(bytes))?)
    }

    pub fn entry(&self, command: &str) -> Entry {
        Entry {
            request: Some(format!("{:016x}", self.id)),
            source: Some(self.source),
            ..Entry::granted(self.caller.principal(), command)
        }
    }
}
