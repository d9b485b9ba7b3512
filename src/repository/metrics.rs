//! Counts and timings of decisions. No label holds anything that a caller chose.

use std::collections::VecDeque;
use std::time::Duration;

use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use crate::audit::{Entry, Outcome};
use crate::base::clock::Timestamp;

const MINUTES_KEPT: usize = 60;

type Labels<const N: usize> = [(&'static str, String); N];

pub struct Metrics {
    requests: Family<Labels<2>, Counter>,
    refusals: Family<Labels<1>, Counter>,
    latency: Family<Labels<1>, Histogram, fn() -> Histogram>,
    /// Oldest first. Minutes with no request are left out.
    minutes: Mutex<VecDeque<Minute>>,
}

#[derive(Clone, Copy)]
pub struct Minute {
    pub start: Timestamp,
    pub granted: u64,
    pub not_granted: u64,
}

impl Metrics {
    pub(super) fn new() -> Self {
        // From a millisecond to half a minute.
        let buckets = || Histogram::new(exponential_buckets(0.001, 2.0, 16));
        Self {
            requests: Family::default(),
            refusals: Family::default(),
            latency: Family::new_with_constructor(buckets),
            minutes: Mutex::default(),
        }
    }

    /// The entry's command and rule must be words of our own.
    pub fn count(&self, entry: &Entry, took: Duration) {
        let command = ("command", entry.command.clone());
        self.requests
            .get_or_create(&[command.clone(), ("outcome", entry.outcome.name().into())])
            .inc();
        self.latency.get_or_create(&[command]).observe(took.as_secs_f64());
        if entry.outcome == Outcome::Refused {
            let rule = entry.rule.clone().unwrap_or_else(|| "other".into());
            self.refusals.get_or_create(&[("rule", rule)]).inc();
        }

        let (start, mut minutes) = (Timestamp(Timestamp::now().0 / 60 * 60), self.minutes.lock());
        if minutes.back().is_none_or(|last| last.start < start) {
            minutes.push_back(Minute { start, granted: 0, not_granted: 0 });
        }
        if minutes.len() > MINUTES_KEPT {
            minutes.pop_front();
        }
        match minutes.back_mut() {
            Some(minute) if entry.outcome == Outcome::Granted => minute.granted += 1,
            Some(minute) => minute.not_granted += 1,
            None => {}
        }
    }

    pub fn recent(&self) -> Vec<Minute> {
        self.minutes.lock().iter().copied().collect()
    }

    pub fn register(&self, registry: &mut Registry) {
        registry.register("requests", "Decisions made", self.requests.clone());
        registry.register("refusals", "Refusals, by the rule that decided", self.refusals.clone());
        let help = "From a request's arrival to its decision";
        registry.register("request_duration_seconds", help, self.latency.clone());
    }
}
