//! Records, sealed rows, and MyProxy's storage directory.
#![no_main]

use procura::fuzz::{run, sow};

const TARGET: &str = "store";

libfuzzer_sys::fuzz_target!(init: sow(TARGET), |input: &[u8]| run(TARGET, input));
