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

#[doc(hidden)]
impl From<HttpsError> for Error {
    fn from(error: HttpsError) -> Self {
        match error {
            HttpsError::Setup(cause) => Self::Invalid(cause),
            HttpsError::Unreachable(_) => Self::Connection(error.to_string()),
            HttpsError::Client(error) => error,
        }
    }
}
