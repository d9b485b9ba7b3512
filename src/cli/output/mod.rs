//! What commands print and log, and how they end.

pub mod json;
pub mod listing;
pub mod logging;
#[cfg(feature = "server")]
mod syslog;
