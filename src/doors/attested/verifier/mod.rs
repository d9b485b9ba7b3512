//! Sessions and quotes: whether an enrolled node is in a good state now.

pub mod appraisal;
pub mod attestation;
pub mod portion;
pub mod session;

pub mod unjudged;
