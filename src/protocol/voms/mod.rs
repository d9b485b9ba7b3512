//! Asking a VO for attributes: what is wanted, whom to ask, and the two wire formats.
//!
//! `proto-spec/voms.md` describes them.

#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod messages;
mod query;
mod vomses;

pub use messages::{Dialect, VomsReply};
pub use query::{MAX_VONAMES, Query, VomsRequest};
pub use vomses::{VomsServer, Vomses};

/// In an error from the server, so that a client that keeps a proxy fresh waits for the VO.
pub const VO_IS_DOWN: &str = "No server of the VO answers; try again later.";
