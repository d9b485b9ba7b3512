//! What knows nothing of certificates: secrets, outside text, time, files and other programs.

pub mod account;
#[cfg(feature = "commands")]
pub mod cache;
#[cfg(feature = "server")]
pub mod callout;
pub mod clock;
#[cfg(feature = "server")]
pub mod fair;
pub mod files;
#[cfg(any(test, fuzzing))]
pub mod fuzz_harness;
#[cfg(feature = "server")]
pub mod pam;
#[cfg(feature = "server")]
pub mod progress;
pub mod sasl;
#[cfg(feature = "commands")]
pub mod schedule;
pub mod secret;
pub mod text;
#[cfg(feature = "server")]
pub mod token;
