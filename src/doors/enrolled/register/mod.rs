//! Enrolment: from a token to a signing key that is bound to the host.

mod attempts;
pub mod binding;
pub mod registrar;
pub mod tokens;
