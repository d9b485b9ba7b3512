//! Who may do what. Pure: every decision is a function of its arguments.
//!
//! A yes is a value that carries its limits and that only this module can make.
//! A no is a [`Denial`], and silence is a no.

mod admins;
mod bans;
mod certify;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod lists;
mod ownership;
mod pattern;
mod pattern_warnings;
mod principal;
mod release;
mod service;
mod trace;

pub use bans::{BadBanName, BanKey, BanName};
pub use certify::Approval;
pub use lists::{Denial, List, Policy, Rule};
pub use ownership::Owner;
pub use pattern::{Pattern, PatternError};
pub use principal::{Caller, Principal};
pub use release::{Grant, Pam, Proof, Subject, Wanted};
pub use service::{Allowance, Service};
pub use trace::{Question, Trace};

#[cfg(test)]
mod tests;
