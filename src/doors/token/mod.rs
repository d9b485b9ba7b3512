//! The bearers of OpenID Connect access tokens, by RFC 8725 and WLCG's profile.
//!
//! `docs/reference/tokens.md` has the rules.

mod authenticator;
mod claims;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod key_cache;
mod signature;

pub use authenticator::Bearers;
pub use claims::{TokenError, verify_once};
