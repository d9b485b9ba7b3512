//! The server's lists, and how they combine with a credential's own patterns.

use std::fmt;
use std::time::Duration;

use super::{Caller, Pam, Pattern, Principal, Trace};
use crate::base::text::Text;
use crate::pki::Name;
use crate::protocol::Patterns;

#[derive(Clone, Debug, Default)]
pub struct Policy {
    pub accepted_credentials: Vec<Pattern>,
    pub admin_clients: Vec<Pattern>,
    pub retrievers: Access,
    pub renewers: Access,
    pub key_retrievers: Access,
    pub trusted_retrievers: Access,
    pub max_proxy_lifetime: Option<Duration>,
    pub max_cred_lifetime: Option<Duration>,
    pub allow_self_authorization: bool,
    pub ignore_limited_proxy_flag: bool,
    pub pam: Pam,
    /// Never set in a server.
    pub trace: Option<Trace>,
}

/// The server's two lists for one kind of use.
#[derive(Clone, Debug, Default)]
pub struct Access {
    /// Always asked. Empty admits nobody.
    pub server: Vec<Pattern>,
    /// Asked for a credential with no pattern of its own. Empty adds no condition.
    pub default: Vec<Pattern>,
}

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
            Self::Ownership => f.write_str("ownership"),
        }
    }
}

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
            Self::NotInTicket => "the ticket".into(),
            Self::SelfAuthorization => "allow_self_authorization".into(),
            Self::WrongRenewalIdentity(_) => "the challenge".into(),
            Self::LimitedExport | Self::LimitedCertification => "the caller's limited proxy".into(),
            Self::LivesTooLong { .. } => "max_cred_lifetime".into(),
        }
    }
}

impl Policy {
    pub fn access(&self, list: List) -> &Access {
        match list {
            List::Retrievers => &self.retrievers,
            List::Renewers => &self.renewers,
            List::KeyRetrievers => &self.key_retrievers,
            List::TrustedRetrievers => &self.trusted_retrievers,
        }
    }

    /// The last rule asked: `Ok` if it admitted `principal`, and `Err` if not.
    pub fn consult(&self, list: List, principal: &Principal, own: &Patterns) -> Result<Rule, Rule> {
        let Access { server, default } = self.access(list);
        let verdict = |admitted, rule| if admitted { Ok(rule) } else { Err(rule) };
        let ask = |rule, patterns| verdict(self.ask(rule, patterns, principal), rule);
        let by_server = ask(Rule::Server(list), server)?;
        match own_pattern(own, list) {
            Some(own) => {
                let rule = Rule::Credential(list);
                verdict(self.ask_own(rule, own, principal), rule)
            }
            None if default.is_empty() => Ok(by_server),
            None => ask(Rule::Default(list), default),
        }
    }

    pub fn admit_to_trust_roots(&self, caller: &Caller) -> Result<Rule, Denial> {
        let rule = Rule::Server(List::Retrievers);
        if self.ask(rule, &self.retrievers.server, &caller.principal) {
            Ok(rule)
        } else {
            Err(Denial::NotListed(caller.principal.clone(), rule))
        }
    }

    /// Whether a credential stored without a passphrase or a pattern would go to anybody.
    pub fn trusts_anybody(&self) -> bool {
        let Access { server, default } = &self.trusted_retrievers;
        let is_open = |list: &[Pattern]| list.iter().any(Pattern::matches_anybody);
        is_open(server) && (default.is_empty() || is_open(default))
    }
}

fn own_pattern(patterns: &Patterns, list: List) -> Option<&Text> {
    match list {
        List::Retrievers => patterns.retrievers.as_ref(),
        List::Renewers => patterns.renewers.as_ref(),
        List::KeyRetrievers => patterns.key_retrievers.as_ref(),
        List::TrustedRetrievers => patterns.trusted_retrievers.as_ref(),
    }
}
