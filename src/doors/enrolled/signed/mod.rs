//! Signed requests from enrolled hosts: their checks, and what is kept of them.

pub mod activity;
mod replay;
pub mod reports;
pub mod verifier;
