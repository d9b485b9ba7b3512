//! What knows nothing of certificates: secrets, outside text, time, files and other programs.

pub mod cache;
pub mod callout;
pub mod clock;
pub mod fair;
pub mod files;
#[cfg(any(test, fuzzing))]
pub mod fuzz_harness;
pub mod pam;
pub mod secret;
pub mod text;
