//! Signing proxies and certificates.

#[cfg(feature = "server")]
pub(super) mod authority;
pub(super) mod extensions;
mod policies;
pub mod proxy;
#[cfg(feature = "server")]
pub mod throwaway;

#[cfg(feature = "server")]
mod token_key;
