//! Registrations that are not trusted and bound: kept for the webhook, and for the operator to see.
//!
//! Anybody can make one, with a key that only claims to be a TPM's. So they are few and short-lived,
//! and a TPM that `tpm_trust_dir` vouches for never needs a place among them.

use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::trust::Trust;
use crate::audit::Entry;
use crate::base::clock::Timestamp;
use crate::base::fair::Source;
use crate::doors::attested::error::AttestationError;
use crate::doors::attested::state::NodeState;
use crate::doors::attested::values::Millis;
use crate::doors::attested::{NodeId, Nodes, TpmIdentity};
use crate::store::{Document, Store, StoreError};
use crate::tpm::{Digest, Public};

pub const MAX_APPLICANTS: usize = 256;
pub const MAX_APPLICANTS_PER_SOURCE: usize = 16;
/// Registering again renews it.
const APPLICANT_LIFETIME: Duration = Duration::from_secs(3600);
/// Of a client's chain, which TLS would let be far longer.
const MAX_CLIENT_PEM: usize = 16 << 10;

/// Filed under its place's key.
#[derive(Serialize, Deserialize)]
pub struct Applicant {
    pub id: NodeId,
    pub identity: TpmIdentity,
    /// The chain, in PEM, of the connection that activated it.
    pub client: Option<String>,
    pub trust: Trust,
    pub registered: Timestamp,
}

impl Applicant {
    pub fn new(id: NodeId, identity: TpmIdentity, client: Option<String>, trust: Trust) -> Self {
        let client = client.filter(|pem| pem.len() <= MAX_CLIENT_PEM);
        Self { id, identity, client, trust, registered: Timestamp::now() }
    }

    pub fn key(&self) -> Digest {
        key(&self.id, &self.identity.ek_tpm)
    }
}

impl Document for Applicant {
    const KIND: &'static str = "tpm applicant";

    fn expires(&self) -> Timestamp {
        self.registered + APPLICANT_LIFETIME
    }
}

fn key(id: &NodeId, ek: &Public) -> Digest {
    Digest::of(&[id.as_ref(), b" ", ek.area()].concat())
}

#[derive(Clone, Serialize, Deserialize)]
pub struct ListedApplicant {
    pub key: Digest,
    pub id: NodeId,
    pub source: IpAddr,
    pub expires: Timestamp,
    /// When to ask the webhook. `None` once it has answered, or if there is none.
    pub ask_at: Option<Millis>,
    pub attempts: u32,
}

/// One document, so that its limits hold across servers. The oldest place is first.
#[derive(Default, Serialize, Deserialize)]
pub struct ApplicantList(pub Vec<ListedApplicant>);

impl Document for ApplicantList {
    const KIND: &'static str = "tpm applicants";
}

impl ApplicantList {
    pub async fn read(store: &Store) -> Result<Self, StoreError> {
        let mut list = store.document::<Self>("").await?.unwrap_or_default();
        list.0.retain(|listed| listed.expires > Timestamp::now());
        Ok(list)
    }

    /// The applicants of the places that `edit` takes away are removed too.
    pub async fn edit<T>(
        store: &Store,
        mut edit: impl FnMut(&mut Self) -> Result<T, AttestationError>,
    ) -> Result<T, AttestationError> {
        let edit_live = |stored: &mut Option<Self>| {
            let mut list = stored.take().unwrap_or_default();
            list.0.retain(|listed| listed.expires > Timestamp::now());
            let mut gone: Vec<_> = list.0.iter().map(|listed| listed.key).collect();
            let output = edit(&mut list)?;
            gone.retain(|key| list.0.iter().all(|listed| listed.key != *key));
            *stored = Some(list).filter(|list| !list.0.is_empty());
            Ok::<_, AttestationError>((output, gone))
        };
        let (output, gone) = store.update_document("", edit_live).await?;
        for Digest(key) in gone {
            let remove =
                |applicant: &mut Option<Applicant>| Ok::<_, AttestationError>(applicant.take());
            store.update_document(key, remove).await?;
        }
        Ok(output)
    }

    /// Where there is no room, the oldest that has been refused gives way, and never one that
    /// still awaits the webhook.
    pub fn take(&mut self, mut new: ListedApplicant) -> Result<(), AttestationError> {
        if let Some(place) = self.0.iter().position(|listed| listed.key == new.key) {
            let old = self.0.remove(place);
            if old.ask_at.is_some() && new.ask_at.is_some() {
                (new.ask_at, new.attempts) = (old.ask_at, old.attempts);
            }
        }
        let is_neighbour =
            |listed: &ListedApplicant| Source::of(listed.source) == Source::of(new.source);
        let has_its_share = self.0.iter().filter(|listed| is_neighbour(listed)).count()
            >= MAX_APPLICANTS_PER_SOURCE;
        if has_its_share || self.0.len() >= MAX_APPLICANTS {
            let gives_way = |listed: &ListedApplicant| {
                listed.ask_at.is_none() && (!has_its_share || is_neighbour(listed))
            };
            let cause = "too many registrations await a decision";
            let place = self.0.iter().position(gives_way);
            self.0.remove(place.ok_or(AttestationError::TooSoon { cause, seconds: 30 })?);
        }
        self.0.push(new);
        Ok(())
    }
}

impl Nodes {
    pub(super) async fn listed(
        &self,
        applicant: Applicant,
        source: IpAddr,
        entry: Entry,
    ) -> Result<(), AttestationError> {
        let listed = ListedApplicant {
            key: applicant.key(),
            id: applicant.id.clone(),
            source,
            expires: applicant.expires(),
            ask_at: self.config()?.attestation.webhook.as_ref().map(|_| Millis::now()),
            attempts: 0,
        };
        ApplicantList::edit(self.store(), |list| list.take(listed.clone())).await?;
        let is_new = self.store().document::<Applicant>(listed.key.0).await?.is_none();
        self.store().put_document(listed.key.0, &applicant).await?;
        if let Some(shortfall) = applicant.trust.shortfall().filter(|_| is_new) {
            let cause = match listed.ask_at {
                Some(_) => format!("left to the webhook: {shortfall}"),
                None => NodeState::Untrusted.with_advice(&shortfall),
            };
            self.record(&listed.id, entry.refused(cause)).await;
        }
        self.applicant_came.notify_one();
        Ok(())
    }

    pub(super) async fn dismiss(&self, id: &NodeId, ek: &Public) -> Result<(), AttestationError> {
        let key = key(id, ek);
        ApplicantList::edit(self.store(), |list| {
            list.0.retain(|listed| listed.key != key);
            Ok(())
        })
        .await
    }

    pub(super) async fn has_other_applicant(
        &self,
        id: &NodeId,
        ek: &Public,
    ) -> Result<bool, AttestationError> {
        let (ApplicantList(applicants), own) =
            (ApplicantList::read(self.store()).await?, key(id, ek));
        let mut claims = applicants.iter().filter(|listed| listed.id == *id).peekable();
        Ok(claims.peek().is_some() && claims.all(|listed| listed.key != own))
    }
}
