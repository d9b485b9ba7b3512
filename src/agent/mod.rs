//! `procura agent`: the daemon that keeps a host's proxy files fresh.
//!
//! `proxies` knows nothing of how the host proves itself. `enrolled` does that with a
//! token and signatures, and `attested` with a TPM.

mod attested;
mod enrolled;
mod proxies;

pub use attested::attester::Attester;
pub use enrolled::worker::{Progress, Worker};

use std::time::Duration;

use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::base::files::FileError;
use crate::base::text::Text;
use crate::client::{self, HttpsError, Response};
use crate::pki::PkiError;
use crate::tpm::TpmError;

#[derive(Debug, thiserror::Error)]
pub enum AgentError {
    #[error("{0}")]
    Setup(String),
    #[error(transparent)]
    Https(#[from] HttpsError),
    #[error("the server's reply makes no sense: {0}")]
    BadReply(String),
    /// An error from the API, with its stable code.
    #[error("the server answers {status}: {message}")]
    Problem { status: u16, code: String, message: Text },
    #[error("the server refuses to register this host: {message}")]
    NotRegistered { message: Text, wait: Duration },
    #[error("this host is revoked; to enrol it anew, remove identity.json from its state_dir")]
    Revoked,
    #[error("the verifier gives no token: this host is not enrolled; see procura admin node list")]
    NotEnrolled,
    #[error("the server asks for a pause of {} s", .0.as_secs())]
    TooSoon(Duration),
    #[error(transparent)]
    Tpm(#[from] TpmError),
    #[error(transparent)]
    Client(#[from] client::Error),
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    Pki(#[from] PkiError),
    #[error("OpenSSL failed: {0}")]
    Crypto(#[from] openssl::error::ErrorStack),
}

impl AgentError {
    fn bad_reply(cause: impl ToString) -> Self {
        Self::BadReply(Text::from(cause.to_string()).to_string())
    }

    fn has_code(&self, wanted: &str) -> bool {
        matches!(self, Self::Problem { code, .. } if code == wanted)
    }
}

/// The body of a success, or else the server's error.
fn read_reply<T: DeserializeOwned>(response: &Response) -> Result<T, AgentError> {
    #[derive(Default, Deserialize)]
    struct Problem {
        error: String,
        message: String,
    }

    if (200..300).contains(&response.status) {
        return serde_json::from_slice(&response.body).map_err(AgentError::bad_reply);
    }
    let Problem { error, message } = serde_json::from_slice(&response.body).unwrap_or_default();
    Err(match error.as_str() {
        // The verified server says so only to a host that has proved who it is.
        "revoked" => AgentError::Revoked,
        _ => AgentError::Problem { status: response.status, code: error, message: message.into() },
    })
}
