//! Debian's `myproxy-server` and Procura side by side on loopback, under one load generator.
//!
//! `cargo bench --bench compare -- --help` lists the options. The results are Markdown tables on
//! standard output, for `docs/explanation/performance.md`; progress goes to standard error.

// A request that fails makes the figures meaningless, so it ends the run.
#![allow(clippy::expect_used, clippy::indexing_slicing, clippy::panic, clippy::unwrap_used)]

#[allow(dead_code, unused_imports, unused_macros, reason = "most of it is for the tests")]
#[path = "../../tests/e2e/support/mod.rs"]
mod support;

mod attestation;
mod attestation_logs;
mod caller;
mod connections;
mod console;
mod greedy;
mod heartbeats;
mod load;
mod originals;
mod postgresql;
mod report;
mod requests;
mod staying_up;
mod stored;
mod tokens;
mod usage;
mod voms;
mod wait;
mod world;

use std::path::PathBuf;

use clap::Parser;
use clap::builder::PossibleValuesParser;
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use report::Report;
use world::World;

type Scenario = fn(&World, &mut Report);

/// Each starts its own servers on empty stores, so any can run alone.
const SCENARIOS: &[(&str, Scenario)] = &[
    ("wait", wait::of_real_clients),
    ("get-recent", requests::get_recent),
    ("get-trusted", requests::get_trusted),
    ("get-first", requests::get_first),
    ("get-voms", voms::get_with_attributes),
    ("tokens", tokens::beside_certificates),
    ("info", requests::info),
    ("put", requests::put),
    ("put-latency", requests::put_latency),
    ("stored", stored::large_store),
    ("postgresql", postgresql::beside_sled),
    ("postgresql-stored", postgresql::large_store),
    ("console", console::large_list),
    ("attestation", attestation::beside_keylime),
    ("attestation-logs", attestation_logs::beside_keylime),
    ("connections", connections::memory_of_each),
    ("idle", connections::idle_crowd),
    ("heartbeats", heartbeats::fleet),
    ("flood", staying_up::flood),
    ("greedy", greedy::every_flood_at_once),
    ("soak", staying_up::soak),
];

/// Compares Procura with Debian's myproxy-server
#[derive(Parser)]
struct Options {
    /// The scenarios to run [default: all]
    #[arg(value_parser = PossibleValuesParser::new(SCENARIOS.iter().map(|(name, _)| *name)))]
    scenarios: Vec<String>,
    /// A tenth of the requests, credentials and connections
    #[arg(long)]
    quick: bool,
    /// Store 1,000,000 credentials in place of 100,000; needs 20 GB in TMPDIR
    #[arg(long)]
    million: bool,
    /// The procura binary to measure
    #[arg(long, value_name = "PATH", default_value = support::server::PROCURA)]
    server: PathBuf,
    /// One more line for Procura's config; may be repeated
    #[arg(long, value_name = "LINE")]
    config: Vec<String>,
    /// Passed by `cargo bench`, and not by `cargo test --all-targets`
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() {
    if !std::env::args().any(|argument| argument == "--bench") {
        return eprintln!("not a test: run `cargo bench --bench compare`");
    }
    let options = Options::parse();
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, hard, hard).unwrap();

    let (world, mut report) = (World::new(&options), Report::default());
    for (name, scenario) in SCENARIOS {
        if options.scenarios.is_empty() || options.scenarios.iter().any(|chosen| chosen == name) {
            eprintln!("{name}");
            scenario(&world, &mut report);
        }
    }
    print!("{report}");
}
