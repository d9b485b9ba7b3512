//! Evidence that cannot be judged: the cause is kept for the operator, and less is asked for where that helps.

use super::session::Authenticated;
use crate::doors::attested::Nodes;
use crate::doors::attested::error::AttestationError;
use crate::doors::attested::node::{Challenge, Node};
use crate::repository::Call;
use crate::tpm::Public;

/// The host chooses some of its words.
const MAX_CAUSE: usize = 400;

pub enum Unjudged {
    /// Keylime's agent sends nothing if it cannot get any one part.
    Empty,
    TooLarge,
    Late,
    Malformed(String),
}

impl Unjudged {
    fn explain(&self, challenge: &Challenge, key: &Public) -> String {
        let bank = challenge.demands.bank;
        match self {
            Self::Empty if key.describe().0 == "ecc" => {
                "its agent sent no evidence, and has an ECC key; Keylime's needs tpm_encryption_alg = \"rsa\"".into()
            }
            Self::Empty if key.hash() != bank => format!(
                "its agent sent no evidence: the bank {bank} is asked for, and its key has {0}; give the policy \"bank\": \"{0}\", or change the key",
                key.hash()
            ),
            Self::Empty if !challenge.empty_logs.is_empty() => format!(
                "its agent sent no evidence, and offers its {} with no entries; let it read that, or take those rules out of the policy",
                challenge.empty_logs.join(" and ")
            ),
            Self::Empty => "its agent sent no evidence; the agent's log says why".into(),
            Self::TooLarge => "its evidence is too large; if this lasts, raise request_size_limit".into(),
            Self::Late => "it answered a nonce that is wrong, used or expired; if this lasts, raise tpm_nonce_lifetime".into(),
            Self::Malformed(cause) => format!("its evidence is refused: {cause:.MAX_CAUSE$}"),
        }
    }
}

impl Nodes {
    pub async fn note_unjudged(
        &self,
        call: &Call,
        Authenticated { node, .. }: &Authenticated,
        fault: &Unjudged,
    ) -> Result<(), AttestationError> {
        let Some(challenge) = &node.challenge else { return Ok(()) };
        let (cause, demands) = (fault.explain(challenge, &node.ak), &challenge.demands);
        let smaller = challenge
            .portion
            .halved()
            .filter(|_| matches!(fault, Unjudged::TooLarge) && demands.ima_log);
        let is_lasting =
            challenge.is_for_learning && smaller.is_none() && !matches!(fault, Unjudged::Late);
        let has_no_way = is_lasting && !demands.ima_log && !demands.uefi_log;
        if has_no_way {
            self.learn(node, challenge, &Err(cause.clone())).await?;
        }
        let note = |node: &mut Option<Node>| {
            let Some(node) =
                node.as_mut().filter(|node| node.challenge.as_ref() == Some(challenge))
            else {
                return Ok::<_, AttestationError>(false);
            };
            node.portion = smaller.unwrap_or(challenge.portion);
            node.learning.take_if(|_| has_no_way);
            if is_lasting && let Some(learning) = &mut node.learning {
                // With the nonce open, a repeat of this evidence would count as a further attempt.
                node.challenge = None;
                learning.failures.push(cause.clone());
                (learning.ima, node.portion) = Default::default();
            }
            Ok(node.refusal.replace(cause.clone()).is_none())
        };
        if self.store().update_document(&node.id, note).await? {
            self.record(&node.id, call.entry("TPM_ATTEST").refused(cause)).await;
        }
        Ok(())
    }
}
