//! TPM structures, measurement logs, registrations and attestation policies.
#![no_main]

use procura::fuzz::{run, sow};

const TARGET: &str = "tpm";

libfuzzer_sys::fuzz_target!(init: sow(TARGET), |input: &[u8]| run(TARGET, input));
