//! Why policy says no.

use super::Principal;
use super::rule::Rule;
use crate::pki::Name;

/// A refusal by policy. The text is for the caller, one cause to a line.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Denial {
    #[error("\"{0}\" not authorized by {1}")]
    NotListed(Principal, Rule),
    #[error("\"{0}\" not authorized by {1}\n\"{0}\" not authorized by {2}")]
    NeitherRetrieverNorRenewer(Principal, Rule, Rule),
    #[error(
        "\"{0}\" not authorized to store credentials on this server (accepted_credentials policy)"
    )]
    NotAccepted(Principal),
    #[error(
        "\"<anonymous>\" not authorized to own credentials\nThis command needs a client certificate."
    )]
    AnonymousOwner,
    #[error("self-authz not allowed\nAn identity may not refresh itself by certificate alone.")]
    SelfAuthorization,
    #[error(
        "authentication failed\nThis credential has no passphrase: only its trusted retrievers and renewers may use it.\n\
         \"{0}\" not authorized by {1}"
    )]
    NoProof(Principal, Rule),
    #[error(
        "authentication failed\nThis credential has no passphrase, and a trusted retriever must present a certificate."
    )]
    AnonymousTrustedRetriever,
    #[error(
        "authentication failed\nThe challenge was answered by \"{0}\", which is not the credential's identity."
    )]
    WrongRenewalIdentity(Name),
    #[error(
        "authentication failed\nNothing is stored for this user, and the CA was given no password that it can check.\n\
         \"{0}\" not authorized by {1}"
    )]
    NoProofForAuthority(Principal, Rule),
    #[error("\"{0}\" may only draw proxies of stored credentials.")]
    OnlyProxies(Principal),
    #[error("This server has no online CA.")]
    NoAuthority,
    #[error("The ticket does not name this credential.")]
    NotInTicket,
    #[error("MyProxy CA will not accept limited proxy for authentication.")]
    LimitedCertification,
    #[error("Client with limited proxy may not retrieve full credentials.")]
    LimitedExport,
    #[error(
        "Credential lifetime ({asked} hours) exceeds maximum allowed by server ({allowed} hours)."
    )]
    LivesTooLong { asked: u64, allowed: u64 },
}

impl Denial {
    /// The rule that refused, in an operator's terms.
    pub fn ground(&self) -> String {
        match self {
            Self::NotListed(_, rule)
            | Self::NoProof(_, rule)
            | Self::NoProofForAuthority(_, rule) => rule.to_string(),
            Self::NeitherRetrieverNorRenewer(_, first, second) => format!("{first} and {second}"),
            Self::NotAccepted(_) => Rule::AcceptedCredentials.to_string(),
            Self::AnonymousOwner | Self::AnonymousTrustedRetriever => {
                "the need for a client certificate".into()
            }
            Self::OnlyProxies(_) => "the kind of caller".into(),
            Self::NoAuthority => "the lack of an online CA".into(),
            Self::NotInTicket => "the ticket".into(),
            Self::SelfAuthorization => "allow_self_authorization".into(),
            Self::WrongRenewalIdentity(_) => "the challenge".into(),
            Self::LimitedExport | Self::LimitedCertification => "the caller's limited proxy".into(),
            Self::LivesTooLong { .. } => "max_cred_lifetime".into(),
        }
    }
}
