//! JSON that is safe to show on a terminal.

use std::io::{self, Write};

use serde::Serialize;

use crate::base::text;

pub fn write(out: &mut impl Write, value: &impl Serialize) -> io::Result<()> {
    writeln!(out, "{}", text::terminal_safe_json(&serde_json::to_string_pretty(value)?))
}
