//! Access tokens, and their issuers' keys.
#![no_main]

use procura::fuzz::{run, sow};

const TARGET: &str = "tokens";

libfuzzer_sys::fuzz_target!(init: sow(TARGET), |input: &[u8]| run(TARGET, input));
