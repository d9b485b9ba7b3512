//! `procura agent`: the daemon that keeps a host's proxy files fresh.
//!
//! `https`, `proxies` and `pace` know nothing of how the host proves itself. `enrolment`,
//! `identity` and `worker` do that with a token and signatures; `attester` and `platform` with a TPM.

mod attested;
mod enrolled;
mod proxies;
pub mod schedule;
mod webhook;

pub use attested::attester::Attester;
pub use enrolled::enrolment::Progress;
pub use enrolled::worker::Worker;
pub use webhook::ask_webhook;

use std::time::Duration;

use crate::base::files::FileError;
use crate::base::text::Text;
use crate::client;
use crate::pki::PkiError;
use crate::tpm::TpmError;

#[derive(Debug, thiserror::Error)]
pub enum AgentError {
    #[error("{0}")]
    Setup(String),
    #[error("cannot reach the server: {0}")]
    Unreachable(String),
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
    pub fn unreachable(cause: impl ToString) -> Self {
        Self::Unreachable(cause.to_string())
    }

    pub fn bad_reply(cause: impl ToString) -> Self {
        Self::BadReply(Text::from(cause.to_string()).to_string())
    }

    fn has_code(&self, wanted: &str) -> bool {
        matches!(self, Self::Problem { code, .. } if code == wanted)
    }
}
