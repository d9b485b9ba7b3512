//! What changes with each request: the replay guard, when the host was seen, and its order.
//!
//! They share a document, so a heartbeat is one write, and an order is handed out once.

use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::replay::ReplayGuard;
use crate::base::clock::Timestamp;
use crate::doors::enrolled::HostError;
use crate::doors::enrolled::host::RETENTION;
use crate::store::{Document, Store};

/// Filed under the host's id.
#[derive(Default, Serialize, Deserialize)]
pub struct Activity {
    pub id: Uuid,
    pub guard: ReplayGuard,
    pub last_seen: Option<(Timestamp, IpAddr)>,
    /// Its last two, the later one last, since a host chooses its own interval.
    #[serde(default)]
    pub heartbeats: [Option<Timestamp>; 2],
    /// The latest. The audit trail has the others.
    pub order: Option<Order>,
}

impl Document for Activity {
    const KIND: &'static str = "host activity";

    fn expires(&self) -> Timestamp {
        let ordered = self.order.as_ref().map(|order| order.deadline);
        self.last_seen.map(|(time, _)| time).max(ordered).unwrap_or_default() + RETENTION
    }
}

/// Our agent's usual interval, and the longest that is believed, since a pause may have been an outage.
const INTERVALS: (u64, u64) = (10, 1200);
const MISSED_HEARTBEATS: u64 = 3;

impl Activity {
    pub fn see(&mut self, now: Timestamp, source: IpAddr, is_heartbeat: bool) {
        self.last_seen = Some((now, source));
        if is_heartbeat {
            self.heartbeats = [self.heartbeats[1], Some(now)];
        }
    }

    pub fn is_silent(&self, enrolled: Timestamp, now: Timestamp) -> bool {
        let last = self.last_seen.map_or(enrolled, |(time, _)| time);
        let [earlier, later] = self.heartbeats;
        let pause = earlier.zip(later).map_or(0, |(earlier, later)| later.since(earlier).as_secs());
        now.since(last).as_secs() > MISSED_HEARTBEATS * pause.clamp(INTERVALS.0, INTERVALS.1)
    }

    pub async fn edit<T>(
        store: &Store,
        id: Uuid,
        mut edit: impl FnMut(&mut Self) -> Result<T, HostError>,
    ) -> Result<T, HostError> {
        let or_new = |activity: &mut Option<Self>| {
            edit(activity.get_or_insert_with(|| Self { id, ..Self::default() }))
        };
        store.update_document(id, or_new).await
    }
}

/// All that a host can be told to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum OrderKind {
    /// Draw every proxy afresh
    Renew,
    /// Delete the proxies, and draw none until told to renew
    Drop,
}

impl OrderKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Renew => "renew",
            Self::Drop => "drop",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Progress {
    Queued,
    Running,
    Done,
    Failed,
    TimedOut,
}

impl Progress {
    pub fn name(self) -> &'static str {
        match self {
            Self::Queued => "queued",
            Self::Running => "running",
            Self::Done => "done",
            Self::Failed => "failed",
            Self::TimedOut => "timed out",
        }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Order {
    pub cmd_id: Uuid,
    pub order: OrderKind,
    pub deadline: Timestamp,
    pub status: Progress,
    pub output: String,
}

impl Order {
    pub const USUAL_TIME: Duration = Duration::from_secs(300);
    pub const MAX_OUTPUT_BYTES: usize = 1024;

    /// Nothing has to run for an order to time out.
    pub fn seen_at(self, now: Timestamp) -> Self {
        let is_late = self.is_open() && self.deadline <= now;
        Self { status: if is_late { Progress::TimedOut } else { self.status }, ..self }
    }

    pub fn is_open(&self) -> bool {
        matches!(self.status, Progress::Queued | Progress::Running)
    }
}

#[cfg(test)]
#[test]
fn a_host_is_silent_after_three_of_its_own_intervals() {
    for (beats, last_good) in
        [(&[][..], 30), (&[0, 10], 40), (&[0, 300], 1200), (&[0, 90_000], 93_600)]
    {
        let mut activity = Activity::default();
        beats.iter().for_each(|time| activity.see(Timestamp(*time), [127, 0, 0, 1].into(), true));
        let is_silent = |time| activity.is_silent(Timestamp(0), Timestamp(time));
        assert!(!is_silent(last_good) && is_silent(last_good + 1), "{beats:?}");
    }
}
