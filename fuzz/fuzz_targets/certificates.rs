//! Certificates, certificate requests and private keys, as DER.
#![no_main]

use procura::fuzz::{run, sow};

const TARGET: &str = "certificates";

libfuzzer_sys::fuzz_target!(init: sow(TARGET), |input: &[u8]| run(TARGET, input));
