//! What connections may hold: their places, room for large messages, and memory.
//!
//! When one of those runs short, a connection that keeps the server waiting gives up its permit,
//! beginning with the source that holds most. One that the server is working for never does.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

use crate::base::fair::{Capacity, Ledger, Pool, Source, Taken};
use crate::config::Limits;

/// Holds any request, or a chain of a dozen certificates. More needs [`ConnectionPermit::make_room`].
pub const USUAL_MESSAGE: usize = 24 * 1024;
/// What a connection may hold without its counting towards `max_request_memory`.
const USUAL_MEMORY: usize = 64 * 1024;
/// How long a client may take over a message within a request before it counts as stalling.
const PATIENCE: Duration = Duration::from_secs(2);
/// Connections kept only to be told why they are refused. Past these, they are just closed.
const BEING_REFUSED: Capacity = Capacity { common: 32, reserve: 32 };
const MAX_RESERVE_CONNECTIONS: usize = 64;
/// For the store, the log, call-outs, and the connections of the two lines above.
const RESERVED_DESCRIPTORS: u64 = 512;

/// Names the limit that was met.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("The server is busy ({0}); try again shortly.")]
pub struct Busy(pub &'static str);

const SAT_IDLE: Busy = Busy("this connection sat idle");

pub struct Admission {
    descriptors: usize,
    state: Mutex<State>,
    open: watch::Sender<usize>,
}

#[derive(Default)]
struct State {
    issued: u64,
    is_closing: bool,
    /// Until they close, even if they have been dismissed.
    admitted: Ledger,
    being_refused: Ledger,
    connections: HashMap<u64, OpenConnection>,
    places: Pool,
    large_messages: Pool,
    memory: Pool,
}

struct OpenConnection {
    dismissal: watch::Sender<bool>,
    /// It has no request under way.
    is_idle: bool,
    due: Option<Instant>,
    /// Bytes, for the requests whose replies have yet to leave. The pool has the most that it has
    /// needed, since buffers keep their size.
    needs: usize,
}

/// A connection's place, given back on drop, even by a panic.
pub struct ConnectionPermit {
    admission: Arc<Admission>,
    number: u64,
    source: Source,
    dismissal: watch::Sender<bool>,
    large_messages: Capacity,
    memory: Capacity,
    /// The limit that this connection is past, if it is.
    pub over_limit: Option<Busy>,
}

impl Admission {
    pub fn new() -> Arc<Self> {
        let descriptors = raise_descriptor_limit();
        let descriptors = descriptors.saturating_sub(RESERVED_DESCRIPTORS).max(descriptors / 2);
        let descriptors = descriptors.try_into().unwrap_or(usize::MAX);
        Arc::new(Self { descriptors, state: Mutex::default(), open: watch::Sender::new(0) })
    }

    pub fn admit(self: &Arc<Self>, address: IpAddr, limits: &Limits) -> Option<ConnectionPermit> {
        let (source, dismissal) = (Source::of(address), watch::Sender::new(false));
        let common = limits.connections.min(self.descriptors);
        let places = Capacity { common, reserve: common.min(MAX_RESERVE_CONNECTIONS) };
        let mut state = self.state.lock();
        state.issued += 1;
        let number = state.issued;
        let over_limit = if state.admitted.held(source) >= limits.connections_per_source {
            Some(Busy("max_connections_per_source"))
        } else {
            let place = |state: &mut State| state.places.take(number, source, 1, places);
            (!state.claim(place)).then_some(Busy("max_connections"))
        };
        if over_limit.is_none() {
            state.admitted.add(source, 1);
            let connection =
                OpenConnection { dismissal: dismissal.clone(), is_idle: true, due: None, needs: 0 };
            state.connections.insert(number, connection);
            state.set_due(number, Some(Instant::now()));
        } else if !state.being_refused.take(source, 1, BEING_REFUSED) {
            return None;
        }
        self.open.send_modify(|open| *open += 1);
        Some(ConnectionPermit {
            admission: Arc::clone(self),
            number,
            source,
            dismissal,
            large_messages: Capacity { common: limits.large_messages, reserve: 0 },
            memory: Capacity { common: limits.request_memory, reserve: limits.request_memory / 2 },
            over_limit,
        })
    }

    /// Now, and whenever another becomes idle.
    pub fn dismiss_idle(&self) {
        let mut state = self.state.lock();
        state.is_closing = true;
        let idle = state.connections.iter().filter(|(_, connection)| connection.is_idle);
        for number in idle.map(|(number, _)| *number).collect::<Vec<_>>() {
            state.dismiss(number);
        }
    }

    pub fn open(&self) -> usize {
        *self.open.borrow()
    }

    /// Waits until there has been a connection, and none is open.
    pub async fn first_closed(&self) {
        let mut open = self.open.subscribe();
        if self.state.lock().issued == 0 {
            let _ = open.changed().await;
        }
        self.all_closed().await;
    }

    pub async fn all_closed(&self) {
        let _ = self.open.subscribe().wait_for(|&open| open == 0).await;
    }
}

impl State {
    /// Takes from a pool, and dismisses whoever must give way for that.
    fn claim(&mut self, take: impl Fn(&mut Self) -> Taken) -> bool {
        loop {
            match take(self) {
                Taken::Yes => return true,
                Taken::InPlaceOf(loser) => self.dismiss(loser),
                Taken::No => return false,
            }
        }
    }

    fn dismiss(&mut self, number: u64) {
        for pool in [&mut self.places, &mut self.large_messages, &mut self.memory] {
            pool.release(number);
        }
        if let Some(connection) = self.connections.remove(&number) {
            connection.dismissal.send_replace(true);
        }
    }

    fn set_due(&mut self, number: u64, due: Option<Instant>) {
        let Some(connection) = self.connections.get_mut(&number) else { return };
        connection.due = due;
        self.places.set_due(number, due);
        // An idle connection's place is free at once, but it gets time to finish a message.
        let grace = if connection.is_idle { PATIENCE } else { Duration::ZERO };
        for pool in [&mut self.large_messages, &mut self.memory] {
            pool.set_due(number, due.map(|due| due + grace));
        }
    }

    /// A connection that has been dismissed can take nothing more.
    fn connection(&mut self, permit: &ConnectionPermit) -> Result<&mut OpenConnection, Busy> {
        self.connections.get_mut(&permit.number).ok_or(permit.over_limit.unwrap_or(SAT_IDLE))
    }
}

impl ConnectionPermit {
    /// The connection has sent a request, and the server will now work for it.
    pub fn begin_request(&self) -> Result<(), Busy> {
        let mut state = self.admission.state.lock();
        state.connection(self)?.is_idle = false;
        state.large_messages.release(self.number);
        state.set_due(self.number, None);
        Ok(())
    }

    /// The connection has its answer, and stays open for another request.
    pub fn end_request(&self) {
        let mut state = self.admission.state.lock();
        if state.is_closing {
            state.dismiss(self.number);
        } else if let Ok(connection) = state.connection(self) {
            connection.is_idle = true;
            state.set_due(self.number, Some(Instant::now()));
        }
    }

    /// Its replies have left, so the next request's memory is counted afresh.
    pub fn let_go(&self) {
        if let Ok(connection) = self.admission.state.lock().connection(self)
            && connection.is_idle
        {
            connection.needs = 0;
        }
    }

    /// Runs `exchange`, which goes at the client's pace, unless the permit is wanted first.
    pub async fn wait_for_client<T>(&self, exchange: impl Future<Output = T>) -> Result<T, Busy> {
        let mut exchange = std::pin::pin!(exchange);
        let set_due = |due| {
            let mut state = self.admission.state.lock();
            if state.connection(self).is_ok_and(|connection| !connection.is_idle) {
                state.set_due(self.number, due);
            }
        };
        set_due(Some(Instant::now() + PATIENCE));
        let outcome = tokio::select! {
            // First, so that a reply which can leave does.
            biased;
            outcome = &mut exchange => Ok(outcome),
            () = self.dismissed() => Err(SAT_IDLE),
        };
        set_due(None);
        self.admission.state.lock().large_messages.release(self.number);
        outcome
    }

    /// Few connections may be receiving more than a usual message. The room lasts for the present
    /// [`ConnectionPermit::wait_for_client`].
    pub fn make_room(&self) -> Result<(), Busy> {
        let mut state = self.admission.state.lock();
        let wanted = 1 - state.large_messages.held_by(self.number);
        let take = |state: &mut State| {
            state.large_messages.take(self.number, self.source, wanted, self.large_messages)
        };
        self.grow(&mut state, wanted, take, Busy("max_large_messages"))
    }

    /// Counts `bytes` more for the present request. What is already in memory must be dropped if
    /// this fails.
    pub fn hold(&self, bytes: usize) -> Result<(), Busy> {
        // It is gone in a moment, and must get far enough to hear why.
        if self.over_limit.is_some() {
            return Ok(());
        }
        let mut state = self.admission.state.lock();
        let needs = state.connection(self)?.needs + bytes;
        let wanted = needs.saturating_sub(USUAL_MEMORY + state.memory.held_by(self.number));
        let take =
            |state: &mut State| state.memory.take(self.number, self.source, wanted, self.memory);
        self.grow(&mut state, wanted, take, Busy("max_request_memory"))?;
        state.connection(self).map(|connection| connection.needs = needs)
    }

    fn grow(
        &self,
        state: &mut State,
        wanted: usize,
        take: impl Fn(&mut State) -> Taken,
        short: Busy,
    ) -> Result<(), Busy> {
        let due = state.connection(self)?.due;
        if wanted > 0 {
            state.claim(take).then_some(()).ok_or(short)?;
            state.set_due(self.number, due);
        }
        Ok(())
    }

    pub async fn dismissed(&self) {
        self.dismissal.subscribe().wait_for(|is_dismissed| *is_dismissed).map(drop).await;
    }
}

impl std::fmt::Debug for ConnectionPermit {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "ConnectionPermit({})", self.number)
    }
}

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        let mut state = self.admission.state.lock();
        state.dismiss(self.number);
        match self.over_limit {
            Some(_) => state.being_refused.give_back(self.source, 1),
            None => state.admitted.give_back(self.source, 1),
        }
        self.admission.open.send_modify(|open| *open -= 1);
    }
}

/// The usual soft limit of 1024 exists for `select`, which we do not use.
fn raise_descriptor_limit() -> u64 {
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap_or((1024, 1024));
    setrlimit(Resource::RLIMIT_NOFILE, hard, hard).map_or(soft, |()| hard)
}

#[cfg(test)]
mod tests;
