//! Errors as JSON, and which status each refusal gets.

use actix_web::HttpResponse;
use actix_web::http::{StatusCode, header};

use crate::admin::AdminError;
use crate::net::admission::Busy;
use crate::pki::PkiError;
use crate::protocol::ProtocolError;
use crate::repository::Refusal;
use crate::store::StoreError;

#[derive(Debug)]
pub struct Problem {
    pub status: StatusCode,
    /// For programs. These are promised, and the messages are not.
    pub code: &'static str,
    pub message: String,
    /// Seconds.
    pub retry_after: Option<u64>,
}

impl Problem {
    pub fn new(status: StatusCode, code: &'static str, message: impl ToString) -> Self {
        let retry_after = (status == StatusCode::SERVICE_UNAVAILABLE).then_some(1);
        Self { status, code, message: message.to_string(), retry_after }
    }

    pub fn bad_request(message: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "bad_request", message)
    }

    pub fn unauthenticated(message: impl ToString) -> Self {
        Self::new(StatusCode::UNAUTHORIZED, "bad_proof", message)
    }

    pub fn forbidden(message: impl ToString) -> Self {
        Self::new(StatusCode::FORBIDDEN, "refused", message)
    }

    pub fn not_found(message: impl ToString) -> Self {
        Self::new(StatusCode::NOT_FOUND, "not_found", message)
    }

    pub fn into_response(self) -> HttpResponse {
        self.with_body(serde_json::json!({ "error": self.code, "message": self.message }))
    }

    /// For a protocol that words its errors in its own way.
    pub fn with_body(&self, body: serde_json::Value) -> HttpResponse {
        let mut response = HttpResponse::build(self.status);
        if let Some(seconds) = self.retry_after {
            response.insert_header((header::RETRY_AFTER, seconds));
        }
        if self.status == StatusCode::UNAUTHORIZED {
            response.insert_header((header::WWW_AUTHENTICATE, "Bearer"));
        }
        response.json(body)
    }
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Self {
        use Refusal::*;
        let message = refusal.to_string();
        match refusal {
            WrongPassphrase | WrongWhereChecked | WrongPassword | UntrustedCaller(_)
            | LapsedAttributes(_) | SaslFailed => Self::unauthenticated(message),
            Throttled(seconds) => Self {
                retry_after: Some(seconds),
                ..Self::new(StatusCode::TOO_MANY_REQUESTS, "throttled", message)
            },
            Locked(_) => Self::new(StatusCode::FORBIDDEN, "locked", message),
            NoAttributes(_) => Self::new(StatusCode::FORBIDDEN, "voms_refused", message),
            VoUnreachable(_) => Self::new(StatusCode::BAD_GATEWAY, "voms_unreachable", message),
            Banned(_) => Self::banned(message),
            UntrustedStored(_) | UnusableStored(_) => {
                Self::new(StatusCode::FORBIDDEN, "unusable_credential", message)
            }
            Denied(_)
            | NotOwner(_)
            | Taken(..)
            | Unmapped(..)
            | NoPassphraseToChange
            | CheckerObjects
            | TooManyCredentials(_) => Self::forbidden(message),
            NoSuchCredential(_) | UnknownUser(_) | NothingOwned(..) | NothingToChange
            | NoSuchDelegation => Self::not_found(message),
            Malformed(_)
            | BadPattern(..)
            | PassphraseTooShort
            | PassphraseRejected(_)
            | UnusableUpload(_)
            | UntrustedUpload(_)
            | UnfitRequest(_) => Self::bad_request(message),
            Store(StoreError::Damaged(_)) | Internal(_) => {
                Self::new(StatusCode::INTERNAL_SERVER_ERROR, "server_error", message)
            }
            Busy(_) | ServiceDown(..) | Store(_) | Unaudited(_) => {
                Self::new(StatusCode::SERVICE_UNAVAILABLE, "unavailable", message)
            }
        }
    }
}

/// The cause is logged here, since no command's actor has seen it.
impl From<StoreError> for Problem {
    fn from(error: StoreError) -> Self {
        tracing::error!("HTTPS: {error}");
        Refusal::from(error).into()
    }
}

impl From<AdminError> for Problem {
    fn from(error: AdminError) -> Self {
        match error {
            AdminError::Store(error) => error.into(),
            AdminError::NoSuchBan(_) => Self::not_found(error),
            AdminError::Overtaken(_) => Self::new(StatusCode::CONFLICT, "conflict", error),
            _ => {
                tracing::error!("HTTPS: {error}");
                Refusal::internal(error).into()
            }
        }
    }
}

impl From<Busy> for Problem {
    fn from(busy: Busy) -> Self {
        Refusal::from(busy).into()
    }
}

impl From<ProtocolError> for Problem {
    fn from(error: ProtocolError) -> Self {
        Self::bad_request(error)
    }
}

impl From<PkiError> for Problem {
    fn from(error: PkiError) -> Self {
        Self::bad_request(error)
    }
}
