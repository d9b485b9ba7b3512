//! Checking passphrases and passwords, and limiting guesses at them.

pub mod check;
pub(super) mod guesses;
pub(super) mod key_cache;
mod password;
pub(super) mod sasl;
pub(super) mod throttle;
