//! Procura: a credential repository for X.509 proxies that replaces MyProxy.
//!
//! The library is the [`client`]. The server is the `procura` program.

mod admin;
mod agent;
mod audit;
mod base;
mod cli;
pub mod client;
mod config;
mod console;
mod doors;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzz;
mod https;
mod net;
mod pki;
mod policy;
mod protocol;
mod repository;
mod server;
mod store;
mod tpm;

#[doc(hidden)]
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
