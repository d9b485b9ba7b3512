//! Signing proxies and certificates.

pub(super) mod authority;
pub(super) mod extensions;
mod policies;
pub mod proxy;
#[cfg(feature = "server")]
pub mod throwaway;
