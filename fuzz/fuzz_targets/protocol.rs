//! MyProxy's messages and where each ends, and portals' tickets.
#![no_main]

use procura::fuzz::{run, sow};

const TARGET: &str = "protocol";

libfuzzer_sys::fuzz_target!(init: sow(TARGET), |input: &[u8]| run(TARGET, input));
