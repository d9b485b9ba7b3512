//! Watching a decision being made, so that explaining one needs no second copy of the rules.

use std::sync::Arc;

use parking_lot::Mutex;

use super::Rule;
use crate::base::text::Text;

/// One list of patterns that a caller's name was held against.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Question {
    pub rule: Rule,
    pub patterns: Vec<Text>,
    /// The first of them that matched.
    pub matched: Option<Text>,
    /// The attribute that it matched, if it is about those.
    pub fqan: Option<String>,
}

/// Set as [`Policy::trace`], it records each question. It has no say in the answer.
#[derive(Clone, Debug, Default)]
pub struct Trace(Arc<Mutex<Vec<Question>>>);

impl Trace {
    pub(super) fn record(&self, question: Question) {
        let mut recorded = self.0.lock();
        if !recorded.contains(&question) {
            recorded.push(question);
        }
    }

    /// What was asked since the last call, in order and without repeats.
    pub fn take(&self) -> Vec<Question> {
        std::mem::take(&mut self.0.lock())
    }
}
