//! What can go wrong, sorted by whose fault it is.

use std::path::PathBuf;

use tokio::time::error::Elapsed;

use crate::base::files::FileError;
use crate::net::gsi::ChannelError;
use crate::pki::PkiError;
use crate::protocol::ProtocolError;

/// Why a request failed. Each text says what to do next, holds no secret, and is safe to print.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Something given to the client cannot be used.
    #[error("{0}")]
    Invalid(String),
    /// The key in this file needs a passphrase, and the one given is not it.
    #[error("wrong passphrase for the private key in {0}")]
    WrongKeyPassphrase(PathBuf),
    /// No server could be reached, or the connection broke.
    #[error("{0}")]
    Connection(String),
    /// The request took longer than the client's time-out. An upload may still have been stored.
    #[error("the server did not answer in time")]
    TimedOut,
    /// The server did not prove to be the one that was asked for. It was sent no request.
    #[error("{0}")]
    UntrustedServer(String),
    /// The server ended the handshake because of the client's certificate.
    #[error("{0}")]
    IdentityRefused(String),
    /// The server said no, in these words.
    #[error("{0}")]
    Refused(String),
    /// The server broke the protocol.
    #[error("the server's reply makes no sense: {0}")]
    BadReply(String),
}

impl Error {
    pub(super) fn bad_reply(cause: impl ToString) -> Self {
        Self::BadReply(cause.to_string())
    }
}

impl From<Elapsed> for Error {
    fn from(_: Elapsed) -> Self {
        Self::TimedOut
    }
}

#[doc(hidden)]
impl From<FileError> for Error {
    fn from(error: FileError) -> Self {
        Self::Invalid(error.to_string())
    }
}

#[doc(hidden)]
impl From<PkiError> for Error {
    fn from(error: PkiError) -> Self {
        Self::Invalid(error.to_string())
    }
}

#[doc(hidden)]
impl From<ProtocolError> for Error {
    fn from(error: ProtocolError) -> Self {
        Self::bad_reply(error)
    }
}

#[doc(hidden)]
impl From<ChannelError> for Error {
    fn from(error: ChannelError) -> Self {
        match error {
            ChannelError::Protocol(_) | ChannelError::TooLarge(_) => Self::bad_reply(error),
            _ => Self::Connection(error.to_string()),
        }
    }
}
