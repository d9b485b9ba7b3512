//! The names of the rules that decide.

use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum List {
    Retrievers,
    Renewers,
    KeyRetrievers,
    TrustedRetrievers,
}

/// Where a decision was made. It prints as MyProxy words it, since scripts match on that.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    Server(List),
    Default(List),
    Credential(List),
    AcceptedCredentials,
    TokenCertificateClients,
    Ownership,
}

impl fmt::Display for List {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Retrievers => "authorized_retrievers",
            Self::Renewers => "authorized_renewers",
            Self::KeyRetrievers => "authorized_key_retrievers",
            Self::TrustedRetrievers => "trusted_retrievers",
        })
    }
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Server(list) => write!(f, "server's {list} policy"),
            Self::Default(list) => write!(f, "server's default {list} policy"),
            Self::Credential(list) => write!(f, "credential's {list} policy"),
            Self::AcceptedCredentials => f.write_str("server's accepted_credentials policy"),
            Self::TokenCertificateClients => {
                f.write_str("server's token_certificate_clients policy")
            }
            Self::Ownership => f.write_str("ownership"),
        }
    }
}
