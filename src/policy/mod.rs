//! Who may do what. Pure: every decision is a function of its arguments.
//!
//! A yes is a value that carries its limits and that only this module can make.
//! A no is a [`Denial`], and silence is a no.

mod admins;
mod bans;
mod certify;
mod denial;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod lists;
mod ownership;
mod pattern;
mod pattern_warnings;
mod principal;
mod release;
mod rule;
mod service;
mod trace;

pub use bans::{BadBanName, BanKey, BanName};
pub use certify::Approval;
pub use denial::Denial;
pub use lists::{Policy, Requirement};
pub use ownership::Owner;
pub use pattern::Pattern;
pub use pattern::error::PatternError;
pub use principal::{Allowance, Caller, Principal, Service, is_token_subject};
pub use release::{Grant, Proof, Subject, Wanted};
pub use rule::{List, Rule};
pub use trace::{Question, Trace};

#[cfg(test)]
mod tests;
