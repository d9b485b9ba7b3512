//! What several commands must check before they act.

mod bans;
pub(super) mod deposit;
pub(super) mod release;
