//! The online CA.

pub(super) mod certify;
pub(super) mod serial_file;
mod signing;
