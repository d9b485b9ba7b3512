//! What can go wrong, sorted by whose fault it is.

use crate::files::FileError;
use crate::gsi::ChannelError;
use crate::pki::PkiError;
use crate::protocol::ProtocolError;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Something given to the client cannot be used.
    #[error("{0}")]
    Invalid(String),
    /// No server could be reached, or the connection broke.
    #[error("{0}")]
    Connection(String),
    #[error("the server did not answer in time")]
    TimedOut,
    /// The server did not prove to be the one that was asked for. It was sent no request.
    #[error("{0}")]
    UntrustedServer(String),
    /// The server said no. Its lines are safe to print.
    #[error("{}", .0.join("\n"))]
    Refused(Vec<String>),
    /// The server broke the protocol.
    #[error("the server's reply makes no sense: {0}")]
    BadReply(String),
}

impl Error {
    pub(super) fn bad_reply(cause: impl ToString) -> Self {
        Self::BadReply(cause.to_string())
    }
}

impl From<FileError> for Error {
    fn from(error: FileError) -> Self {
        Self::Invalid(error.to_string())
    }
}

impl From<PkiError> for Error {
    fn from(error: PkiError) -> Self {
        Self::Invalid(error.to_string())
    }
}

impl From<ProtocolError> for Error {
    fn from(error: ProtocolError) -> Self {
        Self::bad_reply(error)
    }
}

impl From<ChannelError> for Error {
    fn from(error: ChannelError) -> Self {
        match error {
            ChannelError::Protocol(_) | ChannelError::TooLarge(_) => Self::bad_reply(error),
            _ => Self::Connection(error.to_string()),
        }
    }
}
