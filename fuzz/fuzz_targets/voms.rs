//! Attribute certificates, and a VO's files and replies.
#![no_main]

use procura::fuzz::{run, sow};

const TARGET: &str = "voms";

libfuzzer_sys::fuzz_target!(init: sow(TARGET), |input: &[u8]| run(TARGET, input));
