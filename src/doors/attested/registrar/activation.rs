//! Registration: credential activation shows that one TPM holds both of a host's keys.
//!
//! An id belongs to a TPM only once that is trusted and bound to it. Until then the
//! registration is an [applicant](super::applicants), which stands in no such TPM's way.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::applicants::Applicant;
use super::trust::Trust;
use crate::audit::Entry;
use crate::base::clock::Timestamp;
use crate::doors::attested::error::AttestationError;
use crate::doors::attested::node::Node;
use crate::doors::attested::values::random;
use crate::doors::attested::{NodeId, Nodes, TpmIdentity};
use crate::pki::Chain;
use crate::repository::Call;
use crate::store::Document;
use crate::tpm::{Digest, credential};

/// Unanswered registrations share this many rows. Each takes one at random, so a flood can
/// aim at nobody, and at worst makes a host ask again.
const PENDING_SLOTS: u16 = 2048;
const TIME_TO_ACTIVATE: Duration = Duration::from_secs(120);

pub(super) const TAKEN: &str = "this id is registered to another TPM";

#[derive(Serialize, Deserialize)]
struct Pending {
    /// Of the id and the `auth_tag`. A wrong tag finds nothing, and so harms nothing.
    answer: Digest,
    identity: TpmIdentity,
    expires: Timestamp,
}

impl Document for Pending {
    const KIND: &'static str = "tpm activation";

    fn expires(&self) -> Timestamp {
        self.expires
    }
}

fn answer_and_slot(id: &NodeId, auth_tag: &str) -> (Digest, [u8; 2]) {
    let answer @ Digest([high, low, ..]) = Digest::of(format!("{id} {auth_tag}").as_bytes());
    (answer, (u16::from_be_bytes([high, low]) % PENDING_SLOTS).to_be_bytes())
}

impl Nodes {
    /// Returns a credential for the host's TPM to open.
    pub async fn register(
        &self,
        call: &Call,
        id: &NodeId,
        identity: TpmIdentity,
        client: Option<&Chain>,
    ) -> Result<Vec<u8>, AttestationError> {
        let config = self.config()?;
        self.registration_rate.count(call.source, Timestamp::now())?;
        let certificates = identity.check(id)?;
        let is_taken = match self.store().document::<Node>(id).await? {
            Some(node) => node.ek != identity.ek_tpm,
            // With a webhook, any claim may turn out to be the true one.
            None if config.attestation.webhook.is_some() => false,
            None => {
                let anchors = self.anchors.refresh(&config.attestation).await.trust;
                let ek = &identity.ek_tpm;
                Trust::decide(anchors.as_deref(), id, ek, &certificates, client)
                    .shortfall()
                    .is_some()
                    && self.has_other_applicant(id, ek).await?
            }
        };
        if is_taken {
            self.record(id, call.entry("TPM_REGISTER").refused(TAKEN)).await;
            return Err(AttestationError::Refused(TAKEN.into()));
        }

        let secret = random()?;
        let blob = credential::make(&identity.ek_tpm, &identity.aik_tpm, secret.expose())?;
        let (answer, slot) =
            answer_and_slot(id, &credential::auth_tag(secret.expose(), id.as_str())?);
        let expires = Timestamp::now() + TIME_TO_ACTIVATE;
        self.store().put_document(slot, &Pending { answer, identity, expires }).await?;
        Ok(blob)
    }

    /// Succeeds whether or not the TPM is trusted, which may be decided later.
    pub async fn activate(
        &self,
        call: &Call,
        id: &NodeId,
        auth_tag: &str,
        client: Option<&Chain>,
    ) -> Result<(), AttestationError> {
        let config = self.config()?;
        let (answer, slot) = answer_and_slot(id, auth_tag);
        let take = |pending: &mut Option<Pending>| {
            let cause = "the auth_tag answers no registration; it may have expired";
            pending
                .take_if(|pending| pending.answer == answer)
                .ok_or(AttestationError::Malformed(cause.into()))
        };
        let Pending { identity, .. } = self.store().update_document(slot, take).await?;

        let anchors = self.anchors.refresh(&config.attestation).await.trust;
        let certificates = identity.check(id)?;
        let trust = Trust::decide(anchors.as_deref(), id, &identity.ek_tpm, &certificates, client);
        let entry = call.entry("TPM_REGISTER");
        if trust.shortfall().is_none() {
            return self.admit(id, &identity, &trust, entry).await;
        }
        // An agent registers at each start, and the webhook has already vouched for these keys.
        let node = self.store().document::<Node>(id).await?;
        let is_known = |node: &Node| node.ek == identity.ek_tpm && node.ak == identity.aik_tpm;
        if node.filter(is_known).is_some_and(|node| node.trust.lapse(anchors.as_deref()).is_none())
        {
            return Ok(());
        }
        let applicant = Applicant::new(id.clone(), identity, client.map(Chain::to_pem), trust);
        self.listed(applicant, call.source, entry).await
    }

    /// Gives the id to a TPM that is trusted and bound. Only the same TPM can change its key.
    pub(super) async fn admit(
        &self,
        id: &NodeId,
        identity: &TpmIdentity,
        trust: &Trust,
        entry: Entry,
    ) -> Result<(), AttestationError> {
        let fresh = Node::new(id, identity, trust)?;
        let admit = |node: &mut Option<Node>| match node {
            Some(node) if node.ek != fresh.ek => Err(AttestationError::Refused(TAKEN.into())),
            Some(node) => Ok(node.register_again(&fresh)),
            None => {
                *node = Some(fresh.clone());
                Ok(true)
            }
        };
        let admitted = self.store().update_document(id, admit).await;
        match &admitted {
            Ok(true) => {
                let details = trust.roots().flat_map(|(name, root)| root.details(name));
                self.record(id, entry.with_detail(details.collect::<Vec<_>>().join(" "))).await;
            }
            Err(AttestationError::Refused(cause)) => self.record(id, entry.refused(cause)).await,
            Ok(false) => {}
            Err(_) => return admitted.map(drop),
        }
        self.dismiss(id, &identity.ek_tpm).await?;
        admitted.map(drop)
    }
}
