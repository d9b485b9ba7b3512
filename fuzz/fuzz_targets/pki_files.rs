//! PEM, CRLs, signing policies, names, extension files and serial files.
#![no_main]

use procura::fuzz::{run, sow};

const TARGET: &str = "pki_files";

libfuzzer_sys::fuzz_target!(init: sow(TARGET), |input: &[u8]| run(TARGET, input));
