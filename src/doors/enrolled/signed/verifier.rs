//! The checks that every request from a host passes, in their order.

use std::net::IpAddr;
use std::time::Duration;

use serde::Deserialize;
use serde_json::Value;
use uuid::Uuid;

use super::activity::{Activity, Progress};
use super::replay::Fingerprint;
use crate::base::clock::Timestamp;
use crate::config::Hosts;
use crate::doors::enrolled::host::{Host, HostRecord, HostStatus};
use crate::doors::enrolled::messages::json;
use crate::doors::enrolled::messages::signature::signed_message;
use crate::doors::enrolled::{Envelope, HostError, Order, parse_uuid};
use crate::policy::Caller;
use crate::store::Store;

const MAX_SKEW: Duration = Duration::from_secs(300);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// Like a report, but the reply carries any order.
    Heartbeat,
    Report,
    /// A password, a proxy or an order's result, none of which is ever taken unsigned.
    Guarded,
}

pub struct Submission<'a> {
    pub envelope: Option<Envelope>,
    pub path: &'a str,
    pub body: &'a [u8],
    pub source: IpAddr,
    pub purpose: Purpose,
}

/// A request that has passed the verifier.
pub struct Admitted {
    pub(super) id: Uuid,
    /// When it was signed, or else when it came.
    pub(super) time: Timestamp,
    /// Anonymous unless it was signed.
    pub caller: Caller,
    pub was_promoted: bool,
    pub order: Option<Order>,
}

pub struct RequestVerifier<'a> {
    pub store: &'a Store,
    pub config: &'a Hosts,
}

#[derive(Deserialize)]
struct Subject {
    #[serde(default)]
    id: Value,
}

fn id_in(body: &[u8]) -> Result<Option<Uuid>, HostError> {
    Ok(json::parse::<Subject>(body)?.id.as_str().and_then(parse_uuid))
}

fn check_status(known: &HostRecord) -> Result<(), HostError> {
    match known.status {
        HostStatus::Active => known.ban.clone().map_or(Ok(()), |ban| Err(HostError::Banned(ban))),
        HostStatus::Revoked => Err(HostError::Revoked),
        _ => Err(HostError::Expired),
    }
}

impl RequestVerifier<'_> {
    pub async fn admit(&self, request: &Submission<'_>) -> Result<Admitted, HostError> {
        let now = Timestamp::now();
        let Some(envelope) = &request.envelope else {
            return self.admit_unsigned(request, now).await;
        };
        let Envelope { device: id, time, .. } = *envelope;
        let (known, mark) = self.verify(envelope, request, now).await?;
        let takes_orders = request.purpose == Purpose::Heartbeat && known.allows_orders();
        let note = |activity: &mut Activity| {
            activity.guard.admit(mark, now)?;
            activity.see(now, request.source, request.purpose == Purpose::Heartbeat);
            let is_due =
                |order: &&mut Order| order.status == Progress::Queued && order.deadline > now;
            Ok(activity.order.as_mut().filter(is_due).filter(|_| takes_orders).map(|order| {
                order.status = Progress::Running;
                order.clone()
            }))
        };
        let order = Activity::edit(self.store, id, note).await?;
        // After the guard, so that a replay cannot undo an admin's downgrade.
        let was_promoted = !known.host.is_managed(now);
        if was_promoted {
            let promote = |host: &mut Host| {
                host.managed_from = Timestamp::default();
                Ok(())
            };
            Host::edit(self.store, id, promote).await?;
        }
        Ok(Admitted { id, time, caller: known.caller(), was_promoted, order })
    }

    /// Writes nothing, so what is not signed by the host costs it nothing.
    async fn verify(
        &self,
        Envelope { device, time, signature }: &Envelope,
        request: &Submission<'_>,
        now: Timestamp,
    ) -> Result<(HostRecord, Fingerprint), HostError> {
        if time.since(now).max(now.since(*time)) > MAX_SKEW {
            return Err(HostError::Skewed(now));
        }
        let known = HostRecord::find(self.store, *device).await?;
        let known = known.ok_or(HostError::Unproven("the host is unknown"))?;
        let key = known.host.public_key.as_ref();
        let key = key.ok_or(HostError::Unproven("the host has bound no key"))?;
        let message = signed_message(request.path, *time, request.body);
        if !key.verifies(&message, signature) {
            return Err(HostError::Unproven("the signature is wrong"));
        }
        if id_in(request.body)? != Some(*device) {
            return Err(HostError::Unproven("the body's id is not the signer's"));
        }
        check_status(&known)?;
        Ok((known, Fingerprint::of(*time, &message)))
    }

    /// For a request that has waited since it was admitted.
    pub async fn confirm(&self, id: Uuid) -> Result<(), HostError> {
        check_status(&HostRecord::find(self.store, id).await?.ok_or(HostError::Revoked)?)
    }

    async fn admit_unsigned(
        &self,
        request: &Submission<'_>,
        now: Timestamp,
    ) -> Result<Admitted, HostError> {
        if !self.config.unsigned_reports || request.purpose == Purpose::Guarded {
            return Err(HostError::Unproven("the request is not signed"));
        }
        let id = id_in(request.body)?.ok_or(HostError::Unproven("the body has no id"))?;
        let may_go_unsigned = |known: HostRecord| {
            matches!(known.status, HostStatus::Active | HostStatus::Simple)
                && !known.host.is_managed(now)
                && known.ban.is_none()
        };
        if !HostRecord::find(self.store, id).await?.is_some_and(may_go_unsigned) {
            return Err(HostError::Unproven("the request is not signed, and its host's must be"));
        }
        let note = |activity: &mut Activity| {
            activity.see(now, request.source, request.purpose == Purpose::Heartbeat);
            Ok(())
        };
        Activity::edit(self.store, id, note).await?;
        Ok(Admitted {
            id,
            time: now,
            caller: Caller::anonymous(),
            was_promoted: false,
            order: None,
        })
    }
}
