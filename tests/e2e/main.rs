//! Black-box tests: each starts the real binary on loopback and talks to it as a client would.
//!
//! - `PROCURA_REQUIRE_PEERS=1` makes a missing third-party client a failure and not a skip.
//! - `PROCURA_TEST_SERVER=reference` runs the suite against Debian's `myproxy-server`.
//!   Each test that cannot pass there says why, in `only_procura!`.

// Panicking is how a test, or the support code under it, reports a failure.
#![allow(clippy::expect_used, clippy::indexing_slicing, clippy::panic, clippy::unwrap_used)]

mod support;

mod admin;
mod attestation;
mod audit;
mod backup;
mod bad_disk;
mod bad_input;
mod bans;
mod c_clients;
mod chains;
mod check;
mod client;
mod cluster;
mod commands;
mod console;
mod costly_keys;
mod crash;
mod directives;
mod explain;
mod failover;
mod fairness;
mod field_files;
mod framing;
mod guessing;
mod hosts;
mod https;
mod import;
mod installed;
mod java_client;
mod layering;
mod live_trust;
mod map_files;
mod migration;
mod online_ca;
mod operation;
mod package;
mod pam;
mod patterns;
mod policy;
mod proxies;
mod python_client;
mod renewal;
mod round_trips;
mod same_names;
mod site_services;
mod stale_proofs;
mod staying_up;
mod storage;
mod tickets;
mod tokens;
mod transport;
mod voms;
