//! What an admin is shown of tokens and hosts. None of it is secret.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::IpAddr;

use serde::Serialize;
use uuid::Uuid;

use crate::base::clock::Timestamp;
use crate::doors::enrolled::host::{Host, HostRecord, HostStatus};
use crate::doors::enrolled::messages::register::About;
use crate::doors::enrolled::messages::signature::PublicKey;
use crate::doors::enrolled::register::tokens::{Token, TokenFacts};
use crate::doors::enrolled::signed::activity::Activity;
use crate::doors::enrolled::signed::reports::{Password, Report, Reports};
use crate::doors::enrolled::{Fleet, HostError, Order, ReportKind};
use crate::policy::Service;
use crate::store::{Document, StoreError};

#[derive(Serialize)]
pub struct HostSummary {
    pub id: Uuid,
    pub tag: Option<String>,
    pub status: HostStatus,
    #[serde(flatten)]
    pub about: About,
    pub token: Option<String>,
    pub via: Option<Uuid>,
    pub public_key: Option<PublicKey>,
    pub managed: bool,
    pub allows_orders: bool,
    pub enrolled: Timestamp,
    pub expires: Timestamp,
    pub last_seen: Option<Timestamp>,
    /// It is active, but has missed its heartbeats.
    pub silent: bool,
    pub source: IpAddr,
    pub order: Option<Order>,
}

#[derive(Serialize)]
pub struct HostDetails {
    #[serde(flatten)]
    pub summary: HostSummary,
    pub has_password: bool,
    #[serde(flatten)]
    pub reports: BTreeMap<&'static str, Vec<Report>>,
}

impl HostSummary {
    fn new(known: HostRecord, activity: Option<Activity>) -> Self {
        let (now, activity) = (Timestamp::now(), activity.unwrap_or_default());
        let silent =
            known.status == HostStatus::Active && activity.is_silent(known.host.enrolled, now);
        let Activity { last_seen, order, .. } = activity;
        Self {
            id: known.host.id,
            silent,
            tag: known.tag().map(Into::into),
            status: known.status,
            managed: known.host.is_managed(now),
            allows_orders: known.allows_orders(),
            about: known.host.about,
            token: known.host.token,
            via: known.host.via,
            public_key: known.host.public_key,
            enrolled: known.host.enrolled,
            expires: known.host.expires,
            last_seen: last_seen.map(|(time, _)| time),
            source: last_seen.map_or(known.host.source, |(_, source)| source),
            order: order.map(|order| order.seen_at(now)),
        }
    }
}

impl HostDetails {
    /// For people. Some of it is the host's own text, and has yet to be escaped.
    pub fn fields(&self) -> impl Iterator<Item = (&'static str, String)> {
        let host = &self.summary;
        let yes_or_no = |value| Some(if value { "yes" } else { "no" }.to_owned());
        let order = host.order.as_ref().map(|order| {
            format!("{}: {} {}", order.order.name(), order.status.name(), order.output)
        });
        let fields = [
            (
                "principal",
                host.tag.as_ref().map(|tag| format!("{}{tag}/{}", Service::Agent, host.id)),
            ),
            ("software", Some(format!("{} {}", host.about.name, host.about.version))),
            ("token", host.token.clone()),
            ("through", host.via.map(|proxy| proxy.to_string())),
            ("enrolled", Some(host.enrolled.to_string())),
            ("registered until", Some(host.expires.to_string())),
            ("signing key", host.public_key.as_ref().map(|key| key.text().into())),
            ("managed", yes_or_no(host.managed)),
            ("takes orders", yes_or_no(host.allows_orders)),
            ("has a password", yes_or_no(self.has_password)),
            ("last order", order.map(|order| order.trim_end().into())),
        ];
        fields.into_iter().filter_map(|(name, value)| Some((name, value?)))
    }
}

impl Fleet<'_> {
    /// Oldest first.
    pub async fn tokens(&self) -> Result<Vec<TokenFacts>, HostError> {
        let mut tokens: Vec<_> = self.all(|token: Token| token.facts).await?;
        tokens.sort_by_key(|token| (token.created, token.id.clone()));
        Ok(tokens)
    }

    /// By tag, and then by name.
    pub async fn hosts(&self) -> Result<Vec<HostSummary>, HostError> {
        let hosts: Vec<_> = self.all(|host: Host| host).await?;
        let tokens: HashMap<_, _> =
            self.all(|Token { facts, .. }| (facts.id.clone(), facts)).await?;
        let mut activities: HashMap<_, _> = self.all(|each: Activity| (each.id, each)).await?;
        let revoked: HashSet<_> =
            hosts.iter().filter(|host| host.is_revoked).map(|host| host.id).collect();
        let summarise = |host: Host| {
            let token = host.token.as_ref().and_then(|id| tokens.get(id)).cloned();
            let has_lost_its_proxy = host.via.is_some_and(|proxy| revoked.contains(&proxy));
            let activity = activities.remove(&host.id);
            HostSummary::new(HostRecord::new(host, token, has_lost_its_proxy), activity)
        };
        let mut hosts: Vec<_> = hosts.into_iter().map(summarise).collect();
        hosts.sort_by_cached_key(|host| (host.tag.clone(), host.about.deviceid.clone(), host.id));
        Ok(hosts)
    }

    pub async fn details(&self, id: Uuid) -> Result<HostDetails, HostError> {
        let summary = HostSummary::new(self.known(id).await?, self.store.document(id).await?);
        let mut reports = BTreeMap::new();
        for kind in ReportKind::ALL {
            let Reports(entries) = self.store.document(kind.key(id)).await?.unwrap_or_default();
            reports.insert(kind.name(), entries);
        }
        let has_password = self.store.document::<Password>(id).await?.is_some();
        Ok(HostDetails { summary, has_password, reports })
    }

    /// One damaged record does not hide the others.
    async fn all<D: Document, T, C: Default + Extend<T>>(
        &self,
        keep: impl Fn(D) -> T,
    ) -> Result<C, StoreError> {
        let mut all = C::default();
        let add = |document: Result<D, StoreError>| {
            all.extend(document.inspect_err(|error| tracing::warn!("{error}")).map(&keep));
        };
        self.store.each_document(add).await.map(|()| all)
    }
}
