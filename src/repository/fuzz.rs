//! What must hold for any serial file.

use super::ca::serial_file;
use crate::base::fuzz_harness::{Parser, accepted, seeds};

pub const PARSERS: &[Parser] =
    &[Parser { name: "serial-file", seeds: || seeds(["0A\n", " fff ", "0"]), check: serial }];

/// The number is all of the file, never only its start.
fn serial(input: &[u8]) -> Option<()> {
    let number = accepted(serial_file::parse(input))?;
    let printed = hex::encode(number.map(|number| number.to_vec()).unwrap_or_default());
    let written = String::from_utf8_lossy(input.trim_ascii()).to_lowercase();
    assert_eq!(printed.trim_start_matches('0'), written.trim_start_matches('0'));
    Some(())
}
