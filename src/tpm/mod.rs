//! TPM 2.0 structures, credential activation and measurement logs, over byte slices.
//!
//! The server needs no TPM: it checks what one has signed. The agent's commands are
//! here too, and are given a way to reach the chip.

mod attest;
mod chip;
mod command;
pub mod credential;
mod endorsement;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod hash;
pub mod ima;
mod measurement;
mod pcrs;
mod public;
pub mod uefi;
mod wire;

pub use attest::{Attest, Boot};
pub use chip::{Chip, Key, Statement};
pub use endorsement::EndorsementKind;
pub use hash::{Digest, Hash};
pub use measurement::Measurement;
pub use pcrs::{PCR_COUNT, Pcrs};
pub use public::Public;

#[derive(Debug, thiserror::Error)]
pub enum TpmError {
    #[error("malformed {what}: {cause}")]
    Malformed { what: &'static str, cause: String },
    #[error("the {role} is unfit: {cause}")]
    UnfitKey { role: &'static str, cause: String },
    #[error(
        "the UEFI log has no {0} digests{1}; pin PCR values instead, or use a bank that it has"
    )]
    LogLacksBank(Hash, &'static str),
    #[error("the signature is not the registered key's")]
    BadSignature,
    #[error("the PCR values are not the ones that the TPM signed")]
    OtherPcrs,
    #[error("the TPM refuses {command}, with code {code:#x}; tpm2_rc_decode explains it")]
    Refused { command: String, code: u32 },
    #[error("the TPM cannot be reached: {0}")]
    Device(std::io::Error),
    #[error("OpenSSL failed: {0}")]
    OpenSsl(#[from] openssl::error::ErrorStack),
}

impl TpmError {
    fn malformed(what: &'static str, cause: impl ToString) -> Self {
        Self::Malformed { what, cause: cause.to_string() }
    }
}

#[cfg(test)]
mod tests;
