//! VOMS attributes: what a VO has signed about the holder of a proxy, and whether to believe it.

mod attribute_certificate;
mod vomsdir;

pub use attribute_certificate::{AttributeCertificate, MAX_VOS, extension};
#[cfg(any(test, fuzzing))]
pub(super) use vomsdir::parse_lsc;
pub use vomsdir::{Attributes, VomsDir};
