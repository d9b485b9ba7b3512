//! Configs, map files, patterns and lists of servers.
#![no_main]

use procura::fuzz::{run, sow};

const TARGET: &str = "config";

libfuzzer_sys::fuzz_target!(init: sow(TARGET), |input: &[u8]| run(TARGET, input));
