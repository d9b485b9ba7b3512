//! What an operator does with nodes: listing, enrolling, learning from and removing them.

use serde::Serialize;

use super::error::AttestationError;
use super::node::{Enrolment, ImaProgress, Learning, Node, NodeStatus};
use super::policy::draft::{Draft, LEARNING_TIME};
use super::policy::stored::Stored;
use super::registrar::applicants::{Applicant, ApplicantList};
use super::registrar::trust::{Loaded, Trust};
use super::state::NodeState;
use super::values::Millis;
use super::{NodeId, NodePolicy};
use crate::admin::Operator;
use crate::base::clock::Timestamp;
use crate::base::fair::off_thread;
use crate::config::Attestation;
use crate::policy::Service;
use crate::store::{Store, StoreError};
use crate::tpm::{Digest, Public};

/// These field names are what `--json` prints.
#[derive(Serialize)]
pub struct NodeSummary {
    pub id: NodeId,
    pub ek_hash: Option<Digest>,
    pub registered: Timestamp,
    pub trusted: bool,
    pub trust_details: Vec<String>,
    pub state: NodeState,
    /// Why it is not trusted, the log that it lacks, or the PCR or file that failed.
    pub cause: Option<String>,
    /// What to do, unless it is good or the cause says.
    pub advice: Option<&'static str>,
    pub last_quote: Option<Timestamp>,
    pub policy: Option<Digest>,
}

impl NodeSummary {
    fn new(
        id: NodeId,
        ek: &Public,
        registered: Timestamp,
        trust: &Trust,
        state: NodeState,
    ) -> Self {
        let cause = trust.shortfall();
        Self {
            id,
            ek_hash: ek.keylime_hash().ok(),
            registered,
            trusted: cause.is_none(),
            trust_details: trust.roots().flat_map(|(name, root)| root.details(name)).collect(),
            state,
            cause,
            advice: state.advice(),
            last_quote: None,
            policy: None,
        }
    }

    fn of(node: &Node, anchors: Option<&Loaded>) -> Self {
        let trust = anchors
            .map_or_else(|| node.trust.clone(), |now| node.trust.as_of_now(now.trust.as_deref()));
        let hindrance = node.obstacle.clone().or(node.refusal.clone());
        let (state, cause) = match (trust.shortfall(), node.status(Millis::now())) {
            (_, NodeStatus::Failed(cause)) => (NodeState::Failed, Some(cause.into())),
            (Some(cause), _) => (NodeState::Untrusted, Some(cause)),
            (_, NodeStatus::NotEnrolled) => (NodeState::Registered, hindrance),
            (_, NodeStatus::Unproven) => (NodeState::Unproven, hindrance),
            (_, NodeStatus::Good) => (NodeState::Good, hindrance),
            (_, NodeStatus::Stale) => (NodeState::Stale, hindrance),
        };
        let is_explained =
            cause.is_some() && matches!(state, NodeState::Unproven | NodeState::Stale);
        Self {
            cause,
            advice: state.advice().filter(|_| !is_explained),
            last_quote: node.verdict.as_ref().map(|verdict| verdict.as_of.timestamp()),
            policy: node.enrolment.as_ref().map(|enrolment| enrolment.policy),
            ..Self::new(node.id.clone(), &node.ek, node.registered, &trust, state)
        }
    }
}

pub struct Enrolments<'a> {
    pub store: &'a Store,
    pub operator: &'a Operator,
    /// Without the server's config, each TPM's trust is that of its registration.
    pub config: Option<Attestation>,
}

impl Enrolments<'_> {
    /// Nodes and then applicants, each by id.
    pub async fn list(&self) -> Result<Vec<NodeSummary>, AttestationError> {
        let mut nodes = Vec::new();
        let note = |node: Result<Node, _>| match node {
            Ok(node) => nodes.push(node),
            Err(error) => tracing::warn!("{error}"),
        };
        self.store.each_document(note).await?;
        let mut all = self.summarise(nodes).await?;
        all.extend(self.applicants(None).await?);
        all.sort_by(|one, other| (!one.trusted, &one.id).cmp(&(!other.trusted, &other.id)));
        Ok(all)
    }

    async fn summarise(&self, nodes: Vec<Node>) -> Result<Vec<NodeSummary>, StoreError> {
        let config = self.config.clone().filter(Attestation::is_on);
        let summarise = move || {
            let anchors = config.map(|config| Loaded::new(config.trust_dir.as_deref(), None));
            nodes.iter().map(|node| NodeSummary::of(node, anchors.as_ref())).collect()
        };
        off_thread(summarise).await.map_err(|error| StoreError::Unavailable(error.to_string()))
    }

    /// Fails, with the reason, unless its TPM is still trusted.
    async fn check_trust(&self, id: &NodeId) -> Result<(), AttestationError> {
        match self.summarise(vec![Node { verdict: None, ..self.node(id).await? }]).await?.pop() {
            Some(NodeSummary { trusted: false, cause: Some(cause), .. }) => {
                Err(AttestationError::Refused(format!("the node {id} cannot be enrolled: {cause}")))
            }
            _ => Ok(()),
        }
    }

    async fn applicants(
        &self,
        only: Option<&NodeId>,
    ) -> Result<Vec<NodeSummary>, AttestationError> {
        let (ApplicantList(applicants), mut found) =
            (ApplicantList::read(self.store).await?, Vec::new());
        for listed in applicants.iter().filter(|listed| only.is_none_or(|id| listed.id == *id)) {
            if let Some(Applicant { id, identity, trust, registered, .. }) =
                self.store.document(listed.key.0).await?
            {
                let state = if listed.ask_at.is_some() {
                    NodeState::Undecided
                } else {
                    NodeState::Untrusted
                };
                found.push(NodeSummary::new(id, &identity.ek_tpm, registered, &trust, state));
            }
        }
        Ok(found)
    }

    /// The node starts anew: no failure stands, and no earlier quote counts.
    pub async fn enroll(
        &self,
        id: &NodeId,
        policy: &NodePolicy,
    ) -> Result<Digest, AttestationError> {
        let (hash, stored) = Stored::new(policy)?;
        self.check_trust(id).await?;
        stored.keep(self.store, hash).await?;
        let enrolment =
            Enrolment { policy: hash, demands: policy.demands(), ima: ImaProgress::default() };
        let old = self
            .change(id, |node| {
                (node.verdict, node.learning) = (None, None);
                node.enrolment.replace(enrolment.clone())
            })
            .await?;
        self.did("TPM_ENROLL", id, &format!(" with the policy {hash}")).await;
        // Another operator may have just discarded it as unused.
        stored.keep(self.store, hash).await?;
        self.discard_if_unused(old).await?;
        Ok(hash)
    }

    pub async fn policy(&self, id: &NodeId) -> Result<NodePolicy, AttestationError> {
        let enrolment = self.node(id).await?.enrolment;
        let enrolment = enrolment
            .ok_or_else(|| AttestationError::NotFound(format!("the node {id} is not enrolled")))?;
        Ok(Stored::read(self.store, enrolment.policy).await?.0)
    }

    /// The draft, if the node has sent its evidence. Otherwise it is asked to, if it has not been.
    pub async fn learn(&self, id: &NodeId) -> Result<Option<Draft>, AttestationError> {
        let take = |draft: &mut Option<Draft>| {
            Ok::<_, AttestationError>(draft.take_if(|draft| draft.ending.is_some()))
        };
        // In this order, since the server finishes the draft and then ends the lesson.
        if self.node(id).await?.is_learning() {
            return Ok(None);
        }
        match self.store.update_document(id, take).await? {
            Some(Draft { ending: Some(Err(cause)), .. }) => {
                Err(AttestationError::Refused(format!("nothing was learned from {id}: {cause}")))
            }
            Some(draft) => Ok(Some(draft)),
            None => {
                self.check_trust(id).await?;
                let learning = Learning {
                    failures: Vec::new(),
                    until: Timestamp::now() + LEARNING_TIME,
                    ima: ImaProgress::default(),
                };
                self.change(id, |node| node.learning = Some(learning.clone())).await?;
                self.did("TPM_LEARN", id, "").await;
                Ok(None)
            }
        }
    }

    /// Ends its tokens, and frees its id for another TPM.
    pub async fn remove(&self, id: &NodeId) -> Result<(), AttestationError> {
        let node = self
            .store
            .update_document(id, |node: &mut Option<Node>| Ok::<_, AttestationError>(node.take()))
            .await?;
        let dismiss =
            |list: &mut ApplicantList| Ok(list.0.extract_if(.., |listed| listed.id == *id).count());
        if ApplicantList::edit(self.store, dismiss).await? == 0 && node.is_none() {
            return Err(unregistered(id));
        }
        self.did("TPM_REMOVE", id, "").await;
        self.store
            .update_document(id, |draft: &mut Option<Draft>| {
                Ok::<_, AttestationError>(draft.take())
            })
            .await?;
        self.discard_if_unused(node.and_then(|node| node.enrolment)).await
    }

    /// Fails, with the reason, unless its TPM is trusted and bound.
    async fn node(&self, id: &NodeId) -> Result<Node, AttestationError> {
        if let Some(node) = self.store.document(id).await? {
            return Ok(node);
        }
        let applicant = self.applicants(Some(id)).await?.pop().ok_or_else(|| unregistered(id))?;
        let pending = if applicant.state == NodeState::Undecided {
            "; the webhook has yet to answer"
        } else {
            ""
        };
        let cause = applicant.cause.unwrap_or_default();
        Err(AttestationError::Refused(format!(
            "the node {id} cannot be enrolled: {cause}{pending}"
        )))
    }

    /// The open nonce was for what the node had to show before, so it is voided.
    async fn change<T>(
        &self,
        id: &NodeId,
        change: impl Fn(&mut Node) -> T,
    ) -> Result<T, AttestationError> {
        let change = |node: &mut Option<Node>| {
            let node = node.as_mut().ok_or_else(|| unregistered(id))?;
            (node.challenge, node.obstacle, node.not_before) = (None, None, Millis::default());
            (node.refusal, node.portion) = (None, Default::default());
            Ok(change(node))
        };
        self.store.update_document(id, change).await
    }

    async fn discard_if_unused(&self, old: Option<Enrolment>) -> Result<(), AttestationError> {
        let Some(Enrolment { policy: hash, .. }) = old else { return Ok(()) };
        if self.is_used(hash).await? {
            return Ok(());
        }
        let take = |stored: &mut Option<Stored>| Ok::<_, AttestationError>(stored.take());
        // Another operator may have just enrolled a node with it.
        if let Some(stored) = self.store.update_document(hash.0, take).await?
            && self.is_used(hash).await?
        {
            stored.keep(self.store, hash).await?;
        }
        Ok(())
    }

    async fn is_used(&self, hash: Digest) -> Result<bool, AttestationError> {
        let mut is_used = false;
        let note = |node: Result<Node, _>| {
            is_used |= node.is_ok_and(|node| node.enrolment.is_some_and(|its| its.policy == hash));
        };
        self.store.each_document(note).await?;
        Ok(is_used)
    }

    async fn did(&self, command: &str, id: &NodeId, more: &str) {
        self.operator
            .did(command, |entry| entry.with_detail(format!("{}{id}{more}", Service::Tpm)))
            .await;
    }
}

fn unregistered(id: &NodeId) -> AttestationError {
    AttestationError::NotFound(format!("no node has registered as {id}"))
}
