//! The states that an operator sees a node in, and what to do about each.

use std::fmt;

use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum NodeState {
    Undecided,
    Untrusted,
    Registered,
    Unproven,
    Good,
    Stale,
    Failed,
}

impl NodeState {
    /// For the audit trail, which has one field for both.
    pub(super) fn with_advice(self, cause: &str) -> String {
        self.advice().map_or_else(|| cause.into(), |advice| format!("{cause}. {advice}"))
    }

    pub(super) fn advice(self) -> Option<&'static str> {
        Some(match self {
            Self::Good => return None,
            Self::Undecided => "The webhook has yet to answer; the server's log says why.",
            Self::Untrusted => {
                "Put its maker's CAs in tpm_trust_dir, and give it an id that is bound, such as hash_ek."
            }
            Self::Registered => {
                "It is not enrolled; draft a policy with procura admin node enroll ID --learn."
            }
            Self::Unproven => {
                "It has sent no whole evidence since it was enrolled or booted; see that its agent runs."
            }
            Self::Stale => {
                "It has stopped sending quotes; see that it is up, and that its agent runs."
            }
            Self::Failed => {
                "Find out why it changed. Then enrol it again, with a new policy if the change is sound."
            }
        })
    }
}

impl fmt::Display for NodeState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}
