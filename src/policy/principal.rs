//! Who is asking, and what they have proved.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crate::base::text::Text;
use crate::pki::{Chain, Name, VerifiedChain};
use crate::protocol::CredentialId;

pub(super) const ANONYMOUS: &str = "<anonymous>";

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Principal {
    Anonymous,
    Certificate(Name),
    Service(Service, String),
}

impl fmt::Display for Principal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Anonymous => f.write_str(ANONYMOUS),
            Self::Certificate(name) => name.fmt(f),
            Self::Service(kind, name) => write!(f, "{kind}{name}"),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Caller {
    pub(super) principal: Principal,
    /// Whom a CA certified, which differs from `principal` under an independent proxy.
    pub(super) end_entity: Option<Name>,
    /// A limited proxy took part in any of its proofs.
    pub(super) limited: bool,
    /// The identity that it proved by answering the challenge.
    pub(super) renewing: Option<Name>,
    /// The verified VOMS attributes of the chain that it connected with.
    pub(super) fqans: Arc<[String]>,
    /// Its token's groups, each as `ISSUER/GROUP`.
    pub(super) groups: Arc<[String]>,
    /// The username that it proved by SASL.
    pub(super) sasl_user: Option<Text>,
    /// All that its ticket lets it ask for, if it came with one.
    pub(super) allowances: Option<Arc<[Allowance]>>,
    /// Those that it proved itself with, which may be revoked before its request ends.
    pub(super) chains: Vec<Chain>,
}

impl Caller {
    pub fn anonymous() -> Self {
        Self {
            principal: Principal::Anonymous,
            end_entity: None,
            limited: false,
            renewing: None,
            fqans: Arc::default(),
            groups: Arc::default(),
            sasl_user: None,
            allowances: None,
            chains: Vec::new(),
        }
    }

    /// For a caller whose ticket, signature or attestation has been checked.
    pub fn service(kind: Service, name: &str) -> Self {
        Self { principal: Principal::Service(kind, name.into()), ..Self::anonymous() }
    }

    /// For the bearer of a token that has been verified. `issuer` holds no slash.
    pub fn bearer<'a>(issuer: &str, subject: &str, groups: impl Iterator<Item = &'a str>) -> Self {
        let named = |group: &str| format!("{issuer}/{}", group.strip_prefix('/').unwrap_or(group));
        Self {
            groups: groups.map(named).collect(),
            ..Self::service(Service::Token, &format!("{issuer}/{subject}"))
        }
    }

    pub fn groups(&self) -> &[String] {
        &self.groups
    }

    pub fn confined_to(self, allowances: Arc<[Allowance]>) -> Self {
        Self { allowances: Some(allowances), ..self }
    }

    pub fn is_service(&self) -> bool {
        matches!(self.principal, Principal::Service(..))
    }

    /// For a peer that has shown in a handshake that it holds `chain`'s key.
    pub fn holding(chain: &VerifiedChain) -> Self {
        Self {
            principal: Principal::Certificate(chain.identity().clone()),
            end_entity: Some(chain.end_entity().clone()),
            limited: chain.is_limited(),
            fqans: chain.attributes().clone().unwrap_or_default(),
            chains: vec![Chain::clone(chain)],
            ..Self::anonymous()
        }
    }

    /// The same caller, once it has signed the challenge with `chain`'s key.
    pub fn having_answered(self, chain: &VerifiedChain) -> Self {
        self.supposing_answer(Self::holding(chain))
    }

    pub fn having_passed_sasl(self, username: &Text) -> Self {
        Self { sasl_user: Some(username.clone()), ..self }
    }

    /// A caller that has proved nothing: only for asking what would happen.
    pub fn supposing(name: &Name) -> Self {
        let principal = Principal::Certificate(name.clone());
        Self { principal, end_entity: Some(name.clone()), ..Self::anonymous() }
    }

    /// As if it had answered the challenge with `prover`'s key.
    pub fn supposing_answer(mut self, prover: Self) -> Self {
        self.chains.extend(prover.chains);
        let renewing = match prover.principal {
            Principal::Certificate(name) => Some(name),
            Principal::Anonymous | Principal::Service(..) => None,
        };
        Self { limited: self.limited || prover.limited, renewing, ..self }
    }

    /// As if its chain had these attributes too.
    pub fn supposing_fqans(self, more: &[String]) -> Self {
        Self { fqans: [&self.fqans, more].concat().into(), ..self }
    }

    pub fn fqans(&self) -> &[String] {
        &self.fqans
    }

    pub fn with_limited_proxy(self) -> Self {
        Self { limited: true, ..self }
    }

    pub fn chains(&self) -> &[Chain] {
        &self.chains
    }

    pub fn principal(&self) -> &Principal {
        &self.principal
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Service {
    Portal,
    Agent,
    Tpm,
    Token,
    /// Only in patterns: it names the bearers of tokens by their groups.
    Group,
}

impl Service {
    pub(super) const ALL: [Self; 5] =
        [Self::Portal, Self::Agent, Self::Tpm, Self::Token, Self::Group];
    pub const FORMS: &str = "PORTAL:NAME, AGENT:TAG/ID, TPM:ID or TOKEN:NAME/SUBJECT";

    pub(super) fn prefix(self) -> &'static str {
        match self {
            Self::Portal => "PORTAL:",
            Self::Agent => "AGENT:",
            Self::Tpm => "TPM:",
            Self::Token => "TOKEN:",
            Self::Group => "GROUP:",
        }
    }

    /// Divides a principal such as `TPM:ID` into its kind and its name.
    pub fn split(principal: &str) -> Option<(Self, &str)> {
        let named = |kind: Self| Some((kind, principal.strip_prefix(kind.prefix())?));
        Self::ALL.into_iter().find_map(named).filter(|(_, name)| !name.is_empty())
    }
}

impl fmt::Display for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.prefix())
    }
}

/// One credential that a ticket lets its bearer ask for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Allowance {
    pub id: CredentialId,
    pub max_lifetime: Option<Duration>,
}

/// As OpenID Connect has it. Its ends are not blank, since a ban's name is trimmed.
pub fn is_token_subject(subject: &str) -> bool {
    let is_printable = subject.bytes().all(|byte| matches!(byte, b' '..=b'~'));
    is_printable && (1..=255).contains(&subject.len()) && subject.trim() == subject
}
