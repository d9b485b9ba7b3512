//! What worker hosts send: REGISTER, signatures and reports.
#![no_main]

use procura::fuzz::{run, sow};

const TARGET: &str = "hosts";

libfuzzer_sys::fuzz_target!(init: sow(TARGET), |input: &[u8]| run(TARGET, input));
