//! What can be wrong with certificates and keys, in words fit for their holder.

use openssl::error::ErrorStack;

use super::Name;
use super::names::name::BadName;
use crate::base::clock::Timestamp;

/// Something that cannot be read or used, whoever signed it.
#[derive(Debug, thiserror::Error)]
pub enum PkiError {
    #[error("malformed {what}: {cause}")]
    Malformed { what: &'static str, cause: String },
    #[error("no {0} found")]
    Missing(&'static str),
    #[error("a chain may hold at most {0} certificates")]
    ChainTooLong(usize),
    #[error("the name \"{0}\" holds a backslash that would make it read as another name")]
    AmbiguousName(String),
    #[error("a {bits}-bit {algorithm} key is too weak; use at least {minimum} bits")]
    WeakKey { algorithm: &'static str, bits: u32, minimum: u32 },
    #[error("unsupported key: {0}")]
    UnsupportedKey(&'static str),
    #[error("unsupported key: it cannot be decrypted here ({0}); encrypt it with AES instead")]
    UnsupportedCipher(String),
    #[error("the private key does not match the certificate of \"{0}\"")]
    KeyMismatch(Name),
    #[error("wrong passphrase for the private key")]
    WrongPassphrase,
    #[error("the signature does not match the certificate of \"{0}\"")]
    BadSignature(Name),
    #[error("the path length limit of \"{0}\" allows no further proxy")]
    PathLengthExhausted(Name),
    #[error("the issuer's certificate cannot be used: {0}")]
    UnfitIssuer(String),
    #[error("{0}")]
    Token(String),
    #[error("bad extensions: {0}")]
    BadExtensions(String),
    #[error("OpenSSL failed: {0}")]
    OpenSsl(#[from] ErrorStack),
}

impl From<BadName> for PkiError {
    fn from(error: BadName) -> Self {
        match error {
            BadName::Type => Self::malformed("name", "an attribute's type is not a usable OID"),
            BadName::Ambiguous(printed) => Self::AmbiguousName(printed),
        }
    }
}

impl PkiError {
    pub(crate) fn malformed(what: &'static str, cause: impl ToString) -> Self {
        Self::Malformed { what, cause: cause.to_string() }
    }
}

/// Why a well-formed chain is not accepted.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Untrusted {
    #[error("the certificate of \"{subject}\" expired on {at}")]
    Expired { subject: Name, at: Timestamp },
    #[error(
        "the certificate of \"{subject}\" is not yet valid: it starts on {at}; check the clocks"
    )]
    NotYetValid { subject: Name, at: Timestamp },
    #[error("the certificate of \"{subject}\" was revoked on {at}")]
    Revoked { subject: Name, at: Timestamp },
    /// The second line is MyProxy's.
    #[error("the certificate of \"{subject}\" is revoked\nOCSP says EEC is revoked!")]
    RevokedByOcsp { subject: Name },
    #[error("ocsp_required is set, and OCSP does not vouch for \"{subject}\": {cause}")]
    NoOcspAnswer { subject: Name, cause: String },
    #[error("the issuer \"{issuer}\" is not trusted: it is an unknown CA")]
    UnknownIssuer { issuer: Name },
    #[error("the CA \"{issuer}\" has no CRL here, and require_crl is set")]
    NoCrl { issuer: Name },
    #[error("the CRL of \"{issuer}\" expired on {at}")]
    CrlExpired { issuer: Name, at: Timestamp },
    #[error("the CRL of \"{issuer}\" cannot be used: {cause}")]
    CrlUnusable { issuer: Name, cause: String },
    #[error("the CA \"{issuer}\" has no usable signing policy")]
    NoSigningPolicy { issuer: Name },
    #[error("the signing policy of \"{issuer}\" does not allow the subject \"{subject}\"")]
    OutsideSigningPolicy { issuer: Name, subject: Name },
    #[error("\"{subject}\" is a legacy, pre-RFC proxy; make an RFC 3820 proxy instead")]
    PreRfcProxy { subject: Name },
    #[error("the proxy \"{subject}\" has the unknown policy language {language}")]
    UnknownPolicyLanguage { subject: Name, language: String },
    #[error("the certificate of \"{subject}\" is not valid: {cause}")]
    Invalid { subject: Name, cause: String },
}

impl Untrusted {
    /// Whether the cure is in the verifier's own trust directory or clock, and not a new chain.
    pub fn lies_with_the_verifier(&self) -> bool {
        matches!(
            self,
            Self::NoCrl { .. }
                | Self::NoOcspAnswer { .. }
                | Self::CrlExpired { .. }
                | Self::CrlUnusable { .. }
                | Self::NoSigningPolicy { .. }
                | Self::NotYetValid { .. }
        )
    }
}
