//! A host that proves its state with a TPM.

pub mod attester;
mod platform;
