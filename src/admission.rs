//! How many connections there may be, in all and from one source.
//!
//! When the server is full, the connection that has waited longest without
//! sending a request gives up its seat, so idle peers cannot shut others out.

use std::cell::Cell;
use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::sync::Arc;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use crate::config::Limits;
use crate::repository::source_of;

/// Holds any request, or a chain of a dozen certificates. More needs [`Seat::make_room`].
pub const USUAL_MESSAGE: usize = 24 * 1024;
/// Connections kept only to be told why they are refused. Past these, they are just closed.
const MAX_BEING_REFUSED: usize = 64;
/// For the store, the log, call-outs and connections that are being refused.
const RESERVED_DESCRIPTORS: u64 = 256;

pub struct Admission {
    descriptors: usize,
    state: Mutex<State>,
    open: watch::Sender<usize>,
}

#[derive(Default)]
struct State {
    issued: u64,
    is_closing: bool,
    seated: usize,
    being_refused: usize,
    large_messages: usize,
    by_source: HashMap<IpAddr, usize>,
    /// Oldest first.
    idle: BTreeMap<u64, Arc<Notify>>,
}

/// A connection's place, given back on drop, even by a panic.
pub struct Seat {
    admission: Arc<Admission>,
    /// Its place among the idle.
    number: Cell<u64>,
    source: IpAddr,
    dismissal: Arc<Notify>,
    has_room_for_large_messages: Cell<bool>,
    /// The limit that this connection is past, if it is.
    pub over_limit: Option<&'static str>,
}

impl Admission {
    pub fn new() -> Arc<Self> {
        let descriptors = raise_descriptor_limit();
        let descriptors = descriptors.saturating_sub(RESERVED_DESCRIPTORS).max(descriptors / 2);
        let descriptors = descriptors.try_into().unwrap_or(usize::MAX);
        Arc::new(Self { descriptors, state: Mutex::default(), open: watch::Sender::new(0) })
    }

    pub fn admit(self: &Arc<Self>, address: IpAddr, limits: &Limits) -> Option<Seat> {
        let source = source_of(address);
        let mut state = self.state.lock();
        let over_limit = if state
            .by_source
            .get(&source)
            .is_some_and(|&held| held >= limits.connections_per_source)
        {
            Some("max_connections_per_source")
        } else if state.seated < limits.connections.min(self.descriptors) {
            None
        } else if let Some((_, longest_idle)) = state.idle.pop_first() {
            longest_idle.notify_one();
            None
        } else {
            Some("max_connections")
        };
        state.issued += 1;
        let (number, dismissal) = (state.issued, Arc::new(Notify::new()));
        match over_limit {
            Some(_) if state.being_refused >= MAX_BEING_REFUSED => return None,
            Some(_) => state.being_refused += 1,
            None => {
                state.seated += 1;
                *state.by_source.entry(source).or_default() += 1;
                state.idle.insert(number, Arc::clone(&dismissal));
            }
        }
        self.open.send_modify(|open| *open += 1);
        Some(Seat {
            admission: Arc::clone(self),
            number: number.into(),
            source,
            dismissal,
            has_room_for_large_messages: false.into(),
            over_limit,
        })
    }

    /// Now, and whenever another becomes idle.
    pub fn dismiss_idle(&self) {
        let mut state = self.state.lock();
        state.is_closing = true;
        std::mem::take(&mut state.idle).values().for_each(|dismissal| dismissal.notify_one());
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

impl Seat {
    /// The connection has sent its request, and will now be left to finish.
    pub fn mark_busy(&self) {
        self.admission.state.lock().idle.remove(&self.number.get());
    }

    /// The connection has had its answer, and stays open for another request.
    pub fn mark_idle(&self) {
        let mut state = self.admission.state.lock();
        state.large_messages -= usize::from(self.has_room_for_large_messages.take());
        if state.is_closing {
            self.dismissal.notify_one();
        } else if self.over_limit.is_none() {
            state.issued += 1;
            self.number.set(state.issued);
            state.idle.insert(self.number.get(), Arc::clone(&self.dismissal));
        }
    }

    /// Few connections may hold more than a usual message, which bounds the sum. Says whether this one may.
    pub fn make_room(&self, limits: &Limits) -> bool {
        let mut state = self.admission.state.lock();
        if !self.has_room_for_large_messages.get() && state.large_messages < limits.large_messages {
            state.large_messages += 1;
            self.has_room_for_large_messages.set(true);
        }
        self.has_room_for_large_messages.get()
    }

    pub async fn dismissed(&self) {
        self.dismissal.notified().await;
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let mut state = self.admission.state.lock();
        state.large_messages -= usize::from(self.has_room_for_large_messages.get());
        if self.over_limit.is_some() {
            state.being_refused -= 1;
        } else {
            state.seated -= 1;
            state.idle.remove(&self.number.get());
            match state.by_source.get_mut(&self.source) {
                Some(held @ 2..) => *held -= 1,
                _ => drop(state.by_source.remove(&self.source)),
            }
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
mod tests {
    use super::*;

    fn admit(admission: &Arc<Admission>, address: &str) -> Option<Seat> {
        let limits = Limits { connections: 3, connections_per_source: 2, ..Limits::default() };
        admission.admit(address.parse().unwrap(), &limits)
    }

    #[test]
    fn a_source_is_limited_until_it_closes_a_connection() {
        let admission = Admission::new();
        let (first, _second) = (admit(&admission, "2001:db8::1"), admit(&admission, "2001:db8::2"));
        assert_eq!(
            admit(&admission, "2001:db8::3").unwrap().over_limit,
            Some("max_connections_per_source")
        );
        assert_eq!(admit(&admission, "2001:db8:1::1").unwrap().over_limit, None);
        drop(first);
        assert_eq!(admit(&admission, "2001:db8::3").unwrap().over_limit, None);
    }

    #[tokio::test]
    async fn a_full_server_dismisses_the_longest_idle_and_never_the_busy() {
        let admission = Admission::new();
        let seats = ["127.0.0.1", "127.0.0.2", "127.0.0.3"]
            .map(|address| admit(&admission, address).unwrap());
        seats[0].mark_busy();

        let newcomer = admit(&admission, "127.0.0.4").unwrap();
        assert_eq!(newcomer.over_limit, None);
        tokio::time::timeout(std::time::Duration::from_secs(60), seats[1].dismissed())
            .await
            .unwrap();

        [&seats[2], &newcomer].into_iter().for_each(Seat::mark_busy);
        let refused: Vec<_> =
            std::iter::from_fn(|| admit(&admission, "127.0.0.5")).take(999).collect();
        assert_eq!(
            (refused.len(), refused[0].over_limit),
            (MAX_BEING_REFUSED, Some("max_connections"))
        );
    }
}
