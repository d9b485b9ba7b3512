//! Why a node is refused.

use crate::store::StoreError;
use crate::tpm::TpmError;

#[derive(Debug, thiserror::Error)]
pub enum AttestationError {
    #[error("this server attests no hosts: it has neither tpm_trust_dir nor tpm_webhook")]
    Off,
    #[error("{0}")]
    Malformed(String),
    #[error("the nonce is wrong, used or expired")]
    BadNonce,
    #[error("{0}")]
    BadProof(String),
    #[error("{0}")]
    Refused(String),
    #[error("{0}")]
    NotFound(String),
    #[error("{cause}; try again in {seconds} s")]
    TooSoon { cause: &'static str, seconds: u64 },
    #[error("the last attestation failed, and no other is taken until the node is enrolled again")]
    Failed { retry_after: u64 },
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl From<TpmError> for AttestationError {
    fn from(error: TpmError) -> Self {
        Self::Malformed(error.to_string())
    }
}
