//! Why a request got no reply.

use crate::client::Error;

#[derive(Debug, thiserror::Error)]
pub(crate) enum HttpsError {
    #[error("{0}")]
    Setup(String),
    #[error("cannot reach the server: {0}")]
    Unreachable(String),
    #[error(transparent)]
    Client(#[from] Error),
}

impl HttpsError {
    pub(super) fn unreachable(cause: impl ToString) -> Self {
        Self::Unreachable(cause.to_string())
    }
}
