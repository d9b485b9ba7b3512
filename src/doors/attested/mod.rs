//! Hosts that prove their boot state with a TPM, by Keylime's push protocol.
//!
//! A host registers its keys, an operator enrols it with a policy, and it is the principal
//! `TPM:ID` while its latest quote is good and fresh. `proto-spec/attestation.md` has the rules.

mod admin;
mod authenticator;
mod error;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod node;
mod policy;
mod registrar;
mod routes;
mod sessions;
mod state;
mod values;
mod verifier;

pub use admin::{Enrolments, NodeSummary};
pub use node::Challenge;
pub use policy::NodePolicy;
pub use policy::draft::Draft;
pub use registrar::identity::{TpmIdentity, certification_key};
pub use state::NodeState;
pub use values::{Bytes, Millis, NodeId};
pub use verifier::appraisal::Evidence;
pub use verifier::attestation::{EvidenceOffer, Receipt};
pub use verifier::session::{Authenticated, Credentials, SessionReply};

use std::sync::Arc;

use tokio::sync::Notify;

use crate::audit::{Durability, Entry};
use crate::config::Config;
use crate::policy::Service;
use crate::repository::Repository;
use crate::store::Store;
use error::AttestationError;
use policy::stored::Cache;
use registrar::rate::RegistrationRate;
use registrar::trust::Anchors;

/// The registrar and the verifier. All that must last is in the store.
pub struct Nodes {
    repository: Arc<Repository>,
    anchors: Anchors,
    registration_rate: RegistrationRate,
    policies: Cache,
    /// Wakes [`Nodes::keep_deciding`].
    applicant_came: Notify,
}

impl Nodes {
    pub fn new(repository: &Arc<Repository>) -> Arc<Self> {
        Arc::new(Self {
            repository: Arc::clone(repository),
            anchors: Default::default(),
            registration_rate: Default::default(),
            policies: Default::default(),
            applicant_came: Notify::new(),
        })
    }

    fn config(&self) -> Result<Arc<Config>, AttestationError> {
        Some(self.repository.site().config)
            .filter(|all| all.attestation.is_on())
            .ok_or(AttestationError::Off)
    }

    fn store(&self) -> &Store {
        self.repository.store()
    }

    /// `entry` is about the node, whoever made the request.
    async fn record(&self, id: &NodeId, entry: Entry) {
        let entry = Entry { principal: format!("{}{id}", Service::Tpm), ..entry };
        tracing::info!("{entry}");
        self.repository.audit().note(entry, Durability::Written).await;
    }
}

#[cfg(test)]
mod tests;
