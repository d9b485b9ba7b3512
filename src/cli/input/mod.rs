//! Flags, values and prompts that several commands share.

pub mod credential_flags;
mod pattern_flags;
pub mod prompt;
pub mod values;
