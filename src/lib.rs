//! Procura: a credential repository for X.509 proxies that replaces MyProxy.
//!
//! The library is the [`client`]. The server is the `procura` program, which
//! `default-features = false` leaves out.

// What the client shares with the server has parts that only the server uses.
#![cfg_attr(not(feature = "server"), allow(dead_code, unused_imports))]

#[cfg(feature = "server")]
mod admin;
#[cfg(feature = "server")]
mod agent;
#[cfg(feature = "server")]
mod audit;
mod base;
#[cfg(feature = "commands")]
mod cli;
pub mod client;
#[cfg(feature = "server")]
mod config;
#[cfg(feature = "server")]
mod console;
#[cfg(feature = "server")]
mod doors;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzz;
#[cfg(feature = "server")]
mod https;
mod net;
mod pki;
#[cfg(feature = "commands")]
mod policy;
mod protocol;
#[cfg(feature = "server")]
mod repository;
#[cfg(feature = "server")]
mod server;
#[cfg(feature = "server")]
mod services;
#[cfg(feature = "server")]
mod store;
#[cfg(feature = "server")]
mod tpm;

#[doc(hidden)]
#[cfg(feature = "commands")]
pub use cli::main;

/// Property tests try the same cases on every run.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(7512);
    proptest::test_runner::Config {
        cases,
        rng_seed,
        failure_persistence: None,
        ..Default::default()
    }
}
