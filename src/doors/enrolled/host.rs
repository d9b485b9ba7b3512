//! Who a host is. Heartbeats read this, and never write it.

use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::messages::register::About;
use super::messages::signature::PublicKey;
use super::register::tokens::{Token, TokenFacts};
use super::{HostError, Key};
use crate::base::clock::Timestamp;
use crate::policy::{Caller, Service};
use crate::store::{Ban, Document, Store, StoreError};

/// For this long after its last use, what is known of a host is kept.
pub(super) const RETENTION: Duration = Duration::from_secs(90 * 24 * 3600);

/// Filed under its id.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Host {
    pub id: Uuid,
    /// The id of its token. A simple registration has none.
    pub token: Option<String>,
    /// The proxy that vouched for it.
    pub via: Option<Uuid>,
    pub about: About,
    /// Of its latest registration.
    pub source: IpAddr,
    pub claim: Option<String>,
    pub enrolled: Timestamp,
    /// Of its registration. Until it has one, the time at which it enrolled.
    pub expires: Timestamp,
    pub is_approved: bool,
    pub is_revoked: bool,
    /// The good answer that it may repeat while it waits for approval.
    pub held_answer: Option<Uuid>,
    /// Oldest first. The old one serves until the new one is used, in case a reply was lost.
    pub keys: Vec<Key>,
    pub public_key: Option<PublicKey>,
    pub managed_from: Timestamp,
    /// `None` leaves it to the token.
    pub allows_orders: Option<bool>,
}

impl Document for Host {
    const KIND: &'static str = "host";

    fn expires(&self) -> Timestamp {
        match self {
            Self { is_revoked: true, .. } => Timestamp::NEVER,
            Self { token: None, .. } => self.expires,
            _ => self.expires + RETENTION,
        }
    }
}

impl Host {
    pub fn new(id: Uuid, about: About, source: IpAddr, now: Timestamp) -> Self {
        Self {
            id,
            token: None,
            via: None,
            about,
            source,
            claim: None,
            enrolled: now,
            expires: now,
            is_approved: true,
            is_revoked: false,
            held_answer: None,
            keys: Vec::new(),
            public_key: None,
            managed_from: Timestamp::NEVER,
            allows_orders: None,
        }
    }

    pub fn is_managed(&self, now: Timestamp) -> bool {
        self.managed_from <= now
    }

    pub async fn edit<T>(
        store: &Store,
        id: Uuid,
        mut edit: impl FnMut(&mut Self) -> Result<T, HostError>,
    ) -> Result<T, HostError> {
        let present =
            |host: &mut Option<Self>| edit(host.as_mut().ok_or(HostError::NoSuch("host"))?);
        store.update_document(id, present).await
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(into = "&str")]
pub enum HostStatus {
    /// For an admin's approval.
    Waiting,
    /// It has yet to come back for its key.
    Approved,
    Active,
    /// Registered with no token.
    Simple,
    Expired,
    Revoked,
}

impl From<HostStatus> for &str {
    fn from(status: HostStatus) -> Self {
        match status {
            HostStatus::Waiting => "waiting",
            HostStatus::Approved => "approved",
            HostStatus::Active => "active",
            HostStatus::Simple => "simple",
            HostStatus::Expired => "expired",
            HostStatus::Revoked => "revoked",
        }
    }
}

/// A host with all that its status depends on. Revoking a token or a proxy is then one write,
/// which no crash or race can leave half done.
pub(super) struct HostRecord {
    pub host: Host,
    pub token: Option<TokenFacts>,
    pub status: HostStatus,
    /// Only [`HostRecord::find`] looks for one.
    pub ban: Option<Ban>,
}

impl HostRecord {
    pub async fn find(store: &Store, id: Uuid) -> Result<Option<Self>, StoreError> {
        let Some(host) = store.document::<Host>(id).await? else {
            return Ok(None);
        };
        let token = match &host.token {
            Some(id) => Some(Token::load(store, id).await?.facts),
            None => None,
        };
        let has_lost_its_proxy = match host.via {
            Some(id) => store.document::<Host>(id).await?.is_some_and(|proxy| proxy.is_revoked),
            None => false,
        };
        let known = Self::new(host, token, has_lost_its_proxy);
        Ok(Some(Self { ban: store.ban_on(known.caller().proved_names()).await?, ..known }))
    }

    pub fn new(host: Host, token: Option<TokenFacts>, has_lost_its_proxy: bool) -> Self {
        let status = match &token {
            _ if host.is_revoked || has_lost_its_proxy => HostStatus::Revoked,
            Some(token) if token.revoked => HostStatus::Revoked,
            None => HostStatus::Simple,
            _ if !host.is_approved => HostStatus::Waiting,
            _ if host.held_answer.is_some() => HostStatus::Approved,
            _ if host.expires <= Timestamp::now() => HostStatus::Expired,
            _ => HostStatus::Active,
        };
        Self { host, token, status, ban: None }
    }

    pub fn tag(&self) -> Option<&str> {
        self.token.as_ref().map(|token| token.terms.tag.as_str())
    }

    /// What it is called once it has proved itself. With no token it is nobody.
    pub fn caller(&self) -> Caller {
        self.tag().map_or_else(Caller::anonymous, |tag| {
            Caller::service(Service::Agent, &format!("{tag}/{}", self.host.id))
        })
    }

    pub fn is_trusted_proxy(&self) -> bool {
        let is_for_proxies = self.token.as_ref().is_some_and(|token| token.terms.for_proxies);
        let is_active = self.status == HostStatus::Active && self.ban.is_none();
        is_for_proxies && is_active && self.host.via.is_none()
    }

    pub fn allows_orders(&self) -> bool {
        let by_token = self.token.as_ref().is_some_and(|token| token.terms.allows_orders);
        self.host.allows_orders.unwrap_or(by_token)
    }
}
