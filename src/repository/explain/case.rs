//! What is asked about, and what is found.

use std::time::Duration;

use crate::pki::Untrusted;
use crate::policy::{Caller, Proof, Question, Rule};
use crate::protocol::{Command, CredentialId};
use crate::repository::Refusal;
use crate::store::{Ban, Record};

pub struct Case {
    pub command: Command,
    /// Of a GET, that only the online CA is asked.
    pub wants_certificate: bool,
    pub id: CredentialId,
    pub caller: Caller,
    /// The same caller once it has answered the challenge, if it can.
    pub having_answered: Option<Caller>,
    pub offers_password: bool,
    pub lifetime: Option<Duration>,
}

pub struct Explanation {
    pub questions: Vec<Question>,
    /// The stored credential that the verdict is about, and why its chain is refused.
    pub record: Option<Record>,
    pub fault: Option<Untrusted>,
    pub ban: Option<Ban>,
    pub verdict: Result<Permission, Refusal>,
}

pub struct Permission {
    pub rule: Rule,
    pub proof: Proof,
    pub issue: Option<Issue>,
}

/// What a GET would be sent.
pub struct Issue {
    pub kind: &'static str,
    pub lifetime: Duration,
}
