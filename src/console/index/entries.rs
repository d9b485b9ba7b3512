//! A summary for each credential, and what is known of how current they are.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::sync::Arc;
use std::time::{Duration, Instant};

use maud::{Markup, html};
use tokio::sync::broadcast::{self, error::TryRecvError};

use super::summary::{self, CredentialSummary, Examined};
use crate::console::parts::{number, span};
use crate::pki::TrustStore;
use crate::store::{Handle, Revision};

/// A pass is due when the last one is this many times as old as it took.
const REST: u32 = 10;
const LONGEST_REST: Duration = Duration::from_secs(60);
/// Time alone can end a CRL or a CA.
const VERDICT_LIFETIME: Duration = Duration::from_secs(3600);

/// One walk through the store's revisions, to find what other servers have changed.
#[derive(Clone, Copy)]
pub struct Scan {
    pub after: Option<Handle>,
    began: Instant,
}

pub struct Index {
    pub summaries: BTreeMap<Handle, CredentialSummary>,
    /// Those whose summaries are known to be wrong or missing.
    pub stale: BTreeSet<Handle>,
    pub scan: Option<Scan>,
    pub trust: Arc<TrustStore>,
    trusted_since: Instant,
    /// When the last whole pass began, and how long it took.
    last_pass: Option<(Instant, Duration)>,
    changes: broadcast::Receiver<Handle>,
    has_missed_changes: bool,
    examined_to: Option<Handle>,
}

impl Index {
    pub fn new(changes: broadcast::Receiver<Handle>, trust: Arc<TrustStore>) -> Self {
        Self {
            summaries: BTreeMap::new(),
            stale: BTreeSet::new(),
            scan: None,
            trust,
            trusted_since: Instant::now(),
            last_pass: None,
            changes,
            has_missed_changes: false,
            examined_to: None,
        }
    }

    pub fn hear_changes(&mut self) {
        for _ in 0..=self.changes.len() {
            match self.changes.try_recv() {
                Ok(handle) => drop(self.stale.insert(handle)),
                Err(TryRecvError::Lagged(_)) => self.has_missed_changes = true,
                Err(_) => break,
            }
        }
        if self.has_missed_changes {
            self.begin_pass();
        }
    }

    /// Only a page that is asked for sets off this work.
    pub fn plan(&mut self, trust: Arc<TrustStore>) {
        let is_due =
            |(began, took): (Instant, Duration)| began.elapsed() >= LONGEST_REST.min(took * REST);
        if self.last_pass.is_none_or(is_due) {
            self.begin_pass();
        }
        if !Arc::ptr_eq(&trust, &self.trust) || self.trusted_since.elapsed() > VERDICT_LIFETIME {
            (self.trust, self.trusted_since) = (trust, Instant::now());
            let examined =
                self.summaries.values_mut().filter(|summary| summary.examined == Examined::Lately);
            examined.for_each(|summary| summary.examined = Examined::Earlier);
        }
    }

    fn begin_pass(&mut self) {
        if self.scan.is_none() {
            self.scan = Some(Scan { after: None, began: Instant::now() });
            self.has_missed_changes = false;
        }
    }

    /// Drops the summaries that `listed`, the next rows of `scan`, lacks, and marks those that differ.
    pub fn compare(&mut self, scan: Scan, listed: &[(Handle, Revision)]) {
        let last = listed.last().map(|(handle, _)| *handle);
        let range = (scan.after.map_or(Unbounded, Excluded), last.map_or(Unbounded, Included));
        let is_gone = |handle: &Handle, _: &mut CredentialSummary| {
            listed.binary_search_by_key(handle, |(each, _)| *each).is_err()
        };
        self.summaries.extract_if(range, is_gone).for_each(drop);
        for (handle, revision) in listed {
            if self
                .summaries
                .get(handle)
                .is_none_or(|summary| summary.stamp != summary::stamp(revision))
            {
                self.stale.insert(*handle);
            }
        }
        self.scan = last.map(|last| Scan { after: Some(last), ..scan });
        if last.is_none() {
            self.last_pass = Some((scan.began, scan.began.elapsed()));
        }
    }

    /// The next few to verify, going round from where the last ones were.
    pub fn unexamined(&mut self, limit: usize) -> Vec<Handle> {
        let onward =
            self.summaries.range((self.examined_to.map_or(Unbounded, Excluded), Unbounded));
        let mut waiting =
            onward.filter(|(_, summary)| summary.examined != Examined::Lately).peekable();
        if waiting.peek().is_none() && self.examined_to.take().is_some() {
            return self.unexamined(limit);
        }
        let handles: Vec<_> = waiting.map(|(handle, _)| *handle).take(limit).collect();
        self.examined_to = handles.last().copied();
        handles
    }

    pub fn count_unexamined(&self) -> usize {
        self.summaries.values().filter(|summary| summary.examined != Examined::Lately).count()
    }

    pub fn is_whole(&self) -> bool {
        self.last_pass.is_some()
    }

    /// For the page to say.
    pub fn age(&self) -> Markup {
        let read = self.scan.and_then(|scan| scan.after).map_or(0, Handle::percentile);
        html! {
            @match self.last_pass.map(|(began, _)| began.elapsed()) {
                None => strong.partial role="status" {
                    "Still reading the store: " (number(self.summaries.len())) " so far, about " (read) "%. "
                    a href="" { "Reload" }
                },
                Some(age) if age.as_secs() < 2 => "Up to date.",
                Some(age) => {
                    "Compared with the store " (span(age)) " ago. "
                    @if self.has_missed_changes { "Many changes are still to be read." }
                    @else { "Changes made on this server show at once." }
                },
            }
        }
    }
}
