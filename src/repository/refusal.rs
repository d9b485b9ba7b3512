//! Every way that a command can fail, in the words that the client is sent.
//!
//! Where MyProxy has words for the case, they are kept whole on a line of their
//! own, because scripts match on them. Faults of the server tell the client
//! nothing about its insides; the log has the cause.

use crate::audit::AuditError;
use crate::base::callout::CalloutError;
use crate::base::files::FileError;
use crate::base::text::Text;
use crate::config::Diagnostic;
use crate::net::admission::Busy;
use crate::pki::{Name, PkiError, Untrusted};
use crate::policy::{Denial, PatternError};
use crate::protocol::voms::VO_IS_DOWN;
use crate::protocol::{CredentialId, ProtocolError};
use crate::store::{Ban, StoreError};

#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    // The caller may not.
    #[error(transparent)]
    Denied(#[from] Denial),
    #[error("invalid credential passphrase")]
    WrongPassphrase,
    #[error(
        "invalid credential passphrase\nIt was not tried on a credential that has had too many wrong passphrases from your address."
    )]
    WrongWhereChecked,
    #[error("authentication failed\nThe certificate that proved you is now refused: {0}")]
    UntrustedCaller(Untrusted),
    #[error("authentication failed\nThe attributes that you showed no longer count: {0}")]
    LapsedAttributes(String),
    #[error("authentication failed\nSASL does not show that you are this user.")]
    SaslFailed,
    #[error("invalid password")]
    WrongPassword,
    #[error(
        "Too many wrong passphrases for this username from your address; this one was not checked.\nTry again in {0} seconds."
    )]
    Throttled(u64),
    #[error("credential locked\n{}", lines(.0))]
    Locked(Text),
    #[error("{0}")]
    Banned(Ban),
    #[error("Credentials not owned by \"{0}\".")]
    NotOwner(Name),
    #[error(
        "Credentials are already stored for {0}\nCredentials not owned by \"{1}\".\nChoose another username or credential name."
    )]
    Taken(CredentialId, Name),
    #[error("\"{0}\" not authorized to use the username {1:?} (accepted_credentials map)")]
    Unmapped(Name, Text),

    // There is nothing to act on.
    #[error("No credentials exist {} {id}.", if .0.name.is_some() { "with" } else { "for" }, id = .0)]
    NoSuchCredential(CredentialId),
    #[error("unknown username: {0}")]
    UnknownUser(Text),
    #[error("no credentials found for user {0}, owner \"{1}\"")]
    NothingOwned(Text, String),
    #[error("You have begun no such delegation, or it has expired.")]
    NoSuchDelegation,
    #[error("Credentials do not exist.")]
    NothingToChange,
    #[error(
        "invalid credential passphrase\nThis credential has none, and can only be given one by uploading it again."
    )]
    NoPassphraseToChange,

    // What the caller sent is no good.
    #[error(transparent)]
    Malformed(#[from] ProtocolError),
    #[error("the {0} field is invalid: {1}")]
    BadPattern(&'static str, PatternError),
    #[error("Pass phrase too short.  Must be at least 6 characters long.")]
    PassphraseTooShort,
    #[error("Pass phrase violates local policy.\n{}", lines(.0))]
    PassphraseRejected(Text),
    #[error("Credentials are not valid.\n{0}")]
    UnusableUpload(PkiError),
    #[error("Credentials are not valid.\n{0}")]
    UntrustedUpload(Untrusted),
    #[error("Certificate generation failure.\n{0}")]
    UnfitRequest(PkiError),
    #[error(
        "Certificate generation failure.\nThe site's checks refused it. The server's log has the cause."
    )]
    CheckerObjects,
    #[error("One owner may keep at most {0} credentials under one username; destroy some first.")]
    TooManyCredentials(usize),

    // What is stored is no good.
    #[error("{}", about_stored(.0))]
    UntrustedStored(Untrusted),
    #[error("The stored credential cannot be used: {0}\nIts owner must upload it again.")]
    UnusableStored(PkiError),

    // The VO gives no attributes. The last line is MyProxy's.
    #[error("{0}\nCouldn't get VOMS User Information.")]
    NoAttributes(String),
    #[error("{0}\n{VO_IS_DOWN}\nCouldn't get VOMS User Information.")]
    VoUnreachable(String),

    // The server is at fault.
    #[error("The server cannot use its {0} now. Try again later, or tell its administrator.")]
    ServiceDown(&'static str, String),
    #[error("{}", Busy(.0))]
    Busy(&'static str),
    #[error("{}", about_store(.0))]
    Store(#[from] StoreError),
    #[error(
        "The server's audit trail cannot be written, so nothing is released. Tell its administrator."
    )]
    Unaudited(#[from] AuditError),
    #[error("The server failed to carry out the request. Its log has the cause.")]
    Internal(String),
}

impl Refusal {
    pub fn internal(cause: impl ToString) -> Self {
        Self::Internal(cause.to_string())
    }

    /// The cause that the client is not told, if the server is to blame.
    pub fn fault_of_ours(&self) -> Option<String> {
        match self {
            Self::Internal(cause) => Some(cause.clone()),
            Self::ServiceDown(service, cause) => Some(format!("the {service}: {cause}")),
            Self::Store(cause) => Some(cause.to_string()),
            Self::Unaudited(cause) => Some(cause.to_string()),
            _ => None,
        }
    }

    /// The rule that refused, in an operator's terms, where there was one.
    pub fn ground(&self) -> Option<String> {
        let ground = match self {
            Self::Denied(denial) => return Some(denial.ground()),
            Self::WrongPassphrase | Self::WrongWhereChecked | Self::NoPassphraseToChange => {
                "the passphrase"
            }
            Self::UntrustedCaller(_) | Self::LapsedAttributes(_) => "authentication",
            Self::NoAttributes(_) | Self::VoUnreachable(_) => "VOMS",
            Self::WrongPassword => "PAM",
            Self::SaslFailed => "SASL",
            Self::Throttled(_) => "max_wrong_passphrases",
            Self::Locked(_) => "the credential's lock",
            Self::Banned(_) => Ban::RULE,
            Self::NotOwner(_) | Self::Taken(..) | Self::NothingOwned(..) => "ownership",
            Self::Unmapped(..) => "the accepted_credentials map",
            Self::PassphraseRejected(_) => "passphrase_policy_program",
            Self::UnknownUser(_) => "the online CA's map",
            Self::NoSuchCredential(_) | Self::NothingToChange => "the lack of such a credential",
            Self::UntrustedStored(_) | Self::UnusableStored(_) => "the stored chain",
            Self::UntrustedUpload(_) | Self::UnusableUpload(_) => "the uploaded chain",
            _ => return None,
        };
        Some(ground.into())
    }
}

impl From<Busy> for Refusal {
    fn from(Busy(limit): Busy) -> Self {
        Self::Busy(limit)
    }
}

impl From<CalloutError> for Refusal {
    fn from(error: CalloutError) -> Self {
        Self::internal(error)
    }
}

impl From<Diagnostic> for Refusal {
    fn from(error: Diagnostic) -> Self {
        Self::internal(error)
    }
}

impl From<FileError> for Refusal {
    fn from(error: FileError) -> Self {
        Self::internal(error)
    }
}

fn lines(text: &Text) -> String {
    text.lines().map(|line| line.to_string()).collect::<Vec<_>>().join("\n")
}

fn about_stored(fault: &Untrusted) -> String {
    match fault {
        Untrusted::Expired { at, .. } => {
            format!(
                "certificate has expired\nThe stored credential expired on {at}. Its owner must upload it again."
            )
        }
        _ if fault.lies_with_the_verifier() => {
            format!(
                "The stored credential cannot be verified: {fault}\nThe server's administrator must mend that."
            )
        }
        _ => format!(
            "The stored credential is not valid: {fault}\nIts owner must upload a valid one again."
        ),
    }
}

fn about_store(fault: &StoreError) -> String {
    match fault {
        StoreError::Damaged(_) => format!("{fault}; tell the server's administrator"),
        StoreError::DamagedFile(_) => {
            "The repository's database is damaged; tell the server's administrator.".into()
        }
        StoreError::Full { .. } => {
            "The repository's disk is full, so nothing was changed; tell the server's administrator."
                .into()
        }
        StoreError::WriteFailed(..) => {
            "The repository cannot write to its disk; tell the server's administrator.".into()
        }
        _ => "The repository is temporarily unavailable; try again shortly.".into(),
    }
}
