//! Watching a decision being made, so that explaining one needs no second copy of the rules.

use std::sync::Arc;

use parking_lot::Mutex;

use super::{Pattern, Policy, Principal, Rule};
use crate::base::text::Text;

/// One list of patterns that a caller's name was held against.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Question {
    pub rule: Rule,
    pub patterns: Vec<Text>,
    /// The first of them that matched.
    pub matched: Option<Text>,
}

/// Set as [`Policy::trace`], it hears each question. It has no say in the answer.
#[derive(Clone, Debug, Default)]
pub struct Trace(Arc<Mutex<Vec<Question>>>);

impl Trace {
    /// What was asked since the last call, in order and without repeats.
    pub fn take(&self) -> Vec<Question> {
        std::mem::take(&mut self.0.lock())
    }
}

impl Policy {
    pub(super) fn ask(&self, rule: Rule, patterns: &[Pattern], principal: &Principal) -> bool {
        let matched = patterns.iter().find(|pattern| pattern.matches(principal));
        self.report(rule, patterns.iter().map(Pattern::source), matched.map(Pattern::source));
        matched.is_some()
    }

    /// An imported pattern may not compile. It then admits nobody, as it did before.
    pub(super) fn ask_own(&self, rule: Rule, own: &Text, principal: &Principal) -> bool {
        let matches = Pattern::new(own).is_ok_and(|own| own.matches(principal));
        self.report(rule, [own].into_iter(), matches.then_some(own));
        matches
    }

    fn report<'a>(
        &self,
        rule: Rule,
        patterns: impl Iterator<Item = &'a Text>,
        matched: Option<&Text>,
    ) {
        let Some(Trace(heard)) = &self.trace else {
            return;
        };
        let question =
            Question { rule, patterns: patterns.cloned().collect(), matched: matched.cloned() };
        let mut heard = heard.lock();
        if !heard.contains(&question) {
            heard.push(question);
        }
    }
}
