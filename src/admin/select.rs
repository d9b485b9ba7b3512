//! Finding credentials by name, owner, time left and validity.

use serde::Serialize;

use super::{Admin, AdminError};
use crate::base::clock::Timestamp;
use crate::base::text::Text;
use crate::pki::{TrustStore, Untrusted};
use crate::protocol::{CredentialId, Patterns};
use crate::store::{Revision, StoreError, Stored};

/// Every condition that is set must hold.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Filter {
    pub username: Option<Text>,
    /// Empty for the unnamed credential.
    pub name: Option<Text>,
    pub owner: Option<Text>,
    pub ends_by: Option<Timestamp>,
    pub lasts_until: Option<Timestamp>,
    pub validity: Validity,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Validity {
    #[default]
    Any,
    /// It would be refused now, for whatever reason.
    Invalid,
    /// The same, but not through a fault in the server's own trust directory:
    /// one stale CRL must not empty the repository.
    InvalidItself,
    /// It had expired or been revoked by this time, which nothing can mend.
    DeadSince(Timestamp),
}

/// All about a credential but its key. These field names are what `--json` prints.
#[derive(Clone, Debug, Serialize)]
pub struct Listing {
    #[serde(flatten)]
    pub id: CredentialId,
    pub owner: Text,
    pub identity: String,
    pub description: Option<Text>,
    pub not_before: Timestamp,
    pub not_after: Timestamp,
    pub uploaded: Timestamp,
    pub max_proxy_lifetime: Option<u64>,
    pub has_passphrase: bool,
    #[serde(flatten)]
    pub patterns: Patterns,
    pub lock: Option<Text>,
    /// Set only where the filter asked about validity.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fault: Option<String>,
    #[serde(skip)]
    pub(super) revision: Revision,
}

#[derive(Default)]
pub struct Selection {
    /// By username and name.
    pub listings: Vec<Listing>,
    /// Records that might have matched, had they been readable.
    pub damaged: Vec<StoreError>,
}

impl Admin {
    pub async fn select(&self, filter: &Filter) -> Result<Selection, AdminError> {
        let trust = match filter.validity {
            Validity::Any => self.trust().ok(),
            _ => Some(self.trust()?),
        };
        let (mut selection, now) = (Selection::default(), Timestamp::now());
        let request = |stored| match stored {
            Ok(stored) => selection.listings.extend(filter.admit(stored, trust.as_ref(), now)),
            Err(damage) => selection.damaged.push(damage),
        };
        self.store.each_credential(filter.username.as_ref(), request).await?;
        selection.listings.sort_by(|a, b| a.id.cmp(&b.id));
        Ok(selection)
    }
}

impl Filter {
    /// The credential that this names, if it sets no other condition.
    pub fn only_a_name(&self) -> Option<CredentialId> {
        let others = Self { username: None, name: None, ..self.clone() };
        Some(CredentialId::new(self.username.clone()?, self.name.clone()))
            .filter(|_| others == Self::default())
    }

    fn admit(
        &self,
        Stored { record, revision }: Stored,
        trust: Option<&TrustStore>,
        now: Timestamp,
    ) -> Option<Listing> {
        let chain = record.credential.chain().clone();
        let end = trust.map_or(chain.not_after(), |trust| trust.end_of(&chain));
        let matches = self
            .name
            .as_ref()
            .is_none_or(|name| *name == record.id.name.clone().unwrap_or_default())
            && self.owner.as_ref().is_none_or(|owner| *owner == record.owner)
            && self.ends_by.is_none_or(|time| end <= time)
            && self.lasts_until.is_none_or(|time| end >= time);
        let judge = trust.filter(|_| matches && self.validity != Validity::Any);
        let fault = judge.and_then(|trust| trust.verify(&chain, now).err());
        (matches && self.validity.includes(fault.as_ref())).then(|| Listing {
            identity: chain.identity().to_string(),
            not_before: chain.not_before(),
            not_after: end,
            has_passphrase: record.has_passphrase(),
            id: record.id,
            owner: record.owner,
            description: record.terms.description,
            uploaded: record.uploaded,
            max_proxy_lifetime: record.terms.lifetime.map(|span| span.as_secs()),
            patterns: record.terms.patterns,
            lock: record.lock,
            fault: fault.map(|fault| fault.to_string()),
            revision,
        })
    }
}

impl Validity {
    pub fn includes(self, fault: Option<&Untrusted>) -> bool {
        match (self, fault) {
            (Self::Any, _) | (Self::Invalid, Some(_)) => true,
            (Self::InvalidItself, Some(fault)) => !fault.lies_with_the_verifier(),
            (
                Self::DeadSince(time),
                Some(Untrusted::Expired { at, .. } | Untrusted::Revoked { at, .. }),
            ) => *at <= time,
            _ => false,
        }
    }
}
