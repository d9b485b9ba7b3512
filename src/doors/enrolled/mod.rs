//! Worker hosts, which enrol with a token and then sign every request.
//!
//! `proto-spec/enrolment.md` and `proto-spec/signed-requests.md` describe the two protocols.
//! All state is in the store, so it holds on every server and across restarts.

mod admin;
mod authenticator;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod host;
mod messages;
mod register;
mod routes;
mod signed;

pub use admin::fleet::{Fleet, HostAction, host_id};
pub use admin::summary::{HostDetails, HostSummary};
pub use authenticator::EnrolledHosts;
pub use host::HostStatus;
pub use messages::cipher::{Key, parse_uuid};
pub use messages::packing::Packing;
pub use messages::register::{Contact, Message, Reply, Span, Status};
pub use messages::signature::{DEVICE_HEADER, Envelope, SIGNATURE_HEADER, SigningKey};
pub use register::binding::handover;
pub use register::registrar::{RegisterResult, Registrar};
pub use register::tokens::{TokenFacts, TokenTerms};
pub use signed::activity::{Order, OrderKind};
pub use signed::reports::{Report, ReportKind};
pub use signed::verifier::{Admitted, Purpose, RequestVerifier, Submission};

use openssl::error::ErrorStack;

use crate::audit::AuditError;
use crate::base::clock::Timestamp;
use crate::store::{Ban, StoreError};

#[derive(Debug, thiserror::Error)]
pub enum HostError {
    #[error("{0}")]
    Malformed(String),
    #[error("{0} is too large: the limit is {1} bytes")]
    TooLarge(&'static str, usize),
    /// The cause is for the audit trail only, so that a stranger learns nothing about an id.
    #[error("{0}")]
    Unproven(&'static str),
    #[error("the signature's time is more than five minutes from the server's, which is {0}")]
    Skewed(Timestamp),
    #[error("the request was seen before, or is older than those that are remembered")]
    Replayed,
    #[error("the host sends too many requests in one second")]
    TooFast,
    #[error("the host is revoked")]
    Revoked,
    #[error("{0}")]
    Banned(Ban),
    #[error("the host's registration has expired")]
    Expired,
    #[error("{cause}")]
    ChallengeFailed { cause: &'static str, has_other_token: bool },
    #[error("{0}")]
    Refused(&'static str),
    #[error("{0}")]
    Conflict(&'static str),
    #[error("there is no such {0}")]
    NoSuch(&'static str),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Audit(#[from] AuditError),
    #[error("OpenSSL failed: {0}")]
    Crypto(#[from] ErrorStack),
}

impl HostError {
    fn malformed(cause: impl ToString) -> Self {
        Self::Malformed(cause.to_string())
    }
}
