//! Keylime's routes, with its replies.

pub mod attestations;
pub mod registrar;
