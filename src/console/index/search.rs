//! Which credentials a filter and a search's words select.

use super::entries::Index;
use super::summary::CredentialSummary;
use crate::admin::check::Fault;
use crate::base::clock::Timestamp;
use crate::console::parts::address;
use crate::console::paths::CREDENTIALS;
use crate::https::Problem;
use crate::store::Handle;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum View {
    All,
    Expiring,
    Locked,
    With(Fault),
}

impl View {
    pub const TABS: [Self; 4] =
        [Self::All, Self::Expiring, Self::With(Fault::Expired), Self::Locked];

    /// In an address, and on a page.
    pub fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::All => ("", "All"),
            Self::Expiring => ("expiring", "Expiring"),
            Self::Locked => ("locked", "Locked"),
            Self::With(Fault::Expired) => ("expired", "Expired"),
            Self::With(Fault::Damaged) => ("damaged", "Damaged"),
            Self::With(Fault::Revoked) => ("revoked", "Revoked"),
            Self::With(Fault::Unverifiable) => ("unverifiable", "Unverifiable"),
            Self::With(Fault::Invalid) => ("invalid", "Invalid"),
            Self::With(Fault::BadPattern) => ("bad-pattern", "Bad pattern"),
            Self::With(Fault::OddPattern) => ("odd-pattern", "Odd pattern"),
        }
    }

    fn named(name: &str) -> Option<Self> {
        Self::TABS.into_iter().chain(Fault::ALL.map(Self::With)).find(|view| view.names().0 == name)
    }

    pub fn includes(self, summary: &CredentialSummary, now: Timestamp) -> bool {
        match self {
            Self::All => true,
            Self::Expiring => summary.is_expiring(now),
            Self::Locked => summary.is_locked,
            Self::With(fault) => summary.has(fault, now),
        }
    }

    pub fn address(self) -> String {
        address(CREDENTIALS, &[("show", self.names().0)])
    }
}

/// Each is looked for in every summary.
const MAX_WORDS: usize = 16;

#[derive(Clone)]
pub struct Search {
    pub view: View,
    words: Vec<String>,
}

impl Search {
    pub fn new(view: &str, text: &str) -> Result<Self, Problem> {
        let view =
            View::named(view).ok_or_else(|| Problem::bad_request("There is no such filter."))?;
        let words: Vec<_> = text.split_whitespace().map(str::to_lowercase).collect();
        if words.len() > MAX_WORDS {
            return Err(Problem::bad_request(format!(
                "A search may have up to {MAX_WORDS} words."
            )));
        }
        Ok(Self { view, words })
    }

    /// In the order of their handles.
    pub fn matches<'a>(&self, index: &'a Index) -> Vec<(&'a Handle, &'a CredentialSummary)> {
        let (Self { view, words }, now) = (self, Timestamp::now());
        let has_words = |summary: &CredentialSummary| {
            let text = summary.text.to_lowercase();
            words.iter().all(|word| text.contains(word))
        };
        let is_wanted =
            |summary| view.includes(summary, now) && (words.is_empty() || has_words(summary));
        index.summaries.iter().filter(|(_, summary)| is_wanted(summary)).collect()
    }
}
