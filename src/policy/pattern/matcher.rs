//! Matching a regular expression within a budget.
//!
//! Even a linear matcher takes the product of two lengths, and one user can choose both. A lazy
//! DFA works only to build states, so the room that it is given for them bounds its time too.

use regex_automata::hybrid::dfa::DFA;
use regex_automata::nfa::thompson::{NFA, WhichCaptures};
use regex_automata::util::syntax;
use regex_automata::{Anchored, Input};

use crate::policy::PatternError;

/// Enough for the longest pattern that a request may carry. Nested repetitions
/// such as `(a{99}){999}` are what it stops.
const MAX_COMPILED_BYTES: usize = 2 << 20;
/// For the states of one match.
const MAX_MATCHING_BYTES: usize = 1 << 20;
/// The 64 that a pattern may have, and two for a slash that is translated as a set.
const MAX_NESTING: u32 = 66;

#[derive(Debug)]
pub(super) struct Matcher(DFA);

impl Matcher {
    pub fn new(regex: &str) -> Result<Self, PatternError> {
        let limits = NFA::config()
            .utf8(false)
            .which_captures(WhichCaptures::None)
            .nfa_size_limit(Some(MAX_COMPILED_BYTES));
        let nfa = NFA::compiler()
            .syntax(syntax::Config::new().unicode(false).utf8(false).nest_limit(MAX_NESTING))
            .configure(limits)
            .build(&format!("^(?:{regex})$"))
            .map_err(|error| match error.size_limit() {
                Some(_) => PatternError::TooComplex,
                None => PatternError::Syntax(
                    "a range or a repetition is malformed, or groups nest too deeply",
                ),
            })?;
        // Scratch space, which grows with the pattern, comes out of the same room.
        let budget = DFA::config()
            .cache_capacity(MAX_MATCHING_BYTES + nfa.memory_usage())
            .minimum_cache_clear_count(Some(0));
        let dfa = DFA::builder().configure(budget).build_from_nfa(nfa);
        dfa.map(Self).map_err(|_| PatternError::TooComplex)
    }

    /// Whether all of `text` matches. Past the budget it does not. Each match starts with no
    /// states, so the answer does not depend on earlier callers and nothing is left in memory.
    pub fn is_match(&self, text: &[u8]) -> bool {
        self.first_match([text]).is_some()
    }

    /// The place of the first text that matches. They share one budget.
    pub fn first_match<'a>(&self, texts: impl IntoIterator<Item = &'a [u8]>) -> Option<usize> {
        let mut states = self.0.create_cache();
        let search = |text| {
            self.0.try_search_fwd(&mut states, &Input::new(text).anchored(Anchored::Yes)).ok()
        };
        texts.into_iter().map_while(search).position(|found| found.is_some())
    }

    pub fn bytes(&self) -> usize {
        size_of::<Self>() + self.0.get_nfa().memory_usage()
    }
}
