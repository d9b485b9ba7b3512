//! Procura: a credential repository for X.509 proxies that replaces MyProxy.
//!
//! The library is the [`client`]. The server is the `procura` program.

mod admin;
mod admission;
mod agent;
mod audit;
mod cache;
mod callout;
mod check;
mod cli;
pub mod client;
mod clock;
mod config;
mod demo;
mod fair;
mod files;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzz;
mod gsi;
#[cfg(any(test, fuzzing))]
mod harness;
mod hosts;
mod pam;
mod pki;
mod policy;
mod portals;
mod protocol;
mod repository;
mod secret;
mod server;
mod store;
mod text;
mod tpm;
mod web;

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
