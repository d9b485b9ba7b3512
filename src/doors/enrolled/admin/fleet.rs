//! What an admin does to tokens and hosts, at a shell or in the console.

use std::time::Duration;

use uuid::Uuid;
use zeroize::Zeroizing;

use crate::admin::Operator;
use crate::audit::Durability;
use crate::base::clock::Timestamp;
use crate::doors::enrolled::host::{Host, HostRecord, HostStatus};
use crate::doors::enrolled::messages::cipher::parse_uuid;
use crate::doors::enrolled::register::tokens::Token;
use crate::doors::enrolled::register::{binding, registrar};
use crate::doors::enrolled::signed::activity::{Activity, Progress};
use crate::doors::enrolled::signed::reports::{self, Password};
use crate::doors::enrolled::{HostError, Key, Order, OrderKind, TokenTerms};
use crate::store::Store;

/// A forgotten downgrade must not leave a host open to unsigned reports for good.
const DOWNGRADE_TIME: Duration = Duration::from_secs(7 * 24 * 3600);

#[derive(Clone, Copy)]
pub enum HostAction {
    Approve,
    Revoke,
    /// Ends the registration and its key, so that the host must register again.
    Expire,
    /// Lets the host bind a signing key without the old one's consent.
    ResetKey,
    SetManaged(bool),
    AllowOrders(bool),
}

/// Holding an [`Operator`] is the first of an order's three gates.
pub struct Fleet<'a> {
    pub store: &'a Store,
    pub operator: &'a Operator,
}

impl Fleet<'_> {
    pub async fn create_token(&self, terms: TokenTerms) -> Result<Key, HostError> {
        let Token { secret, facts } = Token::create(self.store, terms).await?;
        self.did("TOKEN_CREATE", format!("{} for the tag {}", facts.id, facts.terms.tag)).await;
        Ok(secret)
    }

    pub async fn revoke_token(&self, id: &str) -> Result<(), HostError> {
        let revoke = |token: &mut Option<Token>| {
            token.as_mut().map(|token| token.facts.revoked = true).ok_or(HostError::NoSuch("token"))
        };
        self.store.update_document(id, revoke).await?;
        self.did("TOKEN_REVOKE", id).await;
        Ok(())
    }

    pub async fn apply(&self, id: Uuid, act: HostAction) -> Result<(), HostError> {
        let now = Timestamp::now();
        let apply = |host: &mut Host| {
            let mut dropped_key = None;
            match act {
                HostAction::Approve if host.is_approved || host.is_revoked => {
                    return Err(HostError::Conflict("the host is not waiting for approval"));
                }
                HostAction::Approve => host.is_approved = true,
                HostAction::Revoke => host.is_revoked = true,
                HostAction::Expire => {
                    (host.expires, host.keys) = (now.min(host.expires), Vec::new())
                }
                HostAction::ResetKey => dropped_key = host.public_key.take(),
                HostAction::SetManaged(true) => host.managed_from = Timestamp::default(),
                HostAction::SetManaged(false) => host.managed_from = now + DOWNGRADE_TIME,
                HostAction::AllowOrders(allowed) => host.allows_orders = Some(allowed),
            }
            Ok(dropped_key)
        };
        let dropped_key = Host::edit(self.store, id, apply).await?;
        let (command, detail) = match act {
            HostAction::Approve => ("AGENT_APPROVE", id.to_string()),
            HostAction::Revoke => ("AGENT_REVOKE", id.to_string()),
            HostAction::Expire => ("AGENT_EXPIRE", id.to_string()),
            HostAction::ResetKey => ("AGENT_RESET_KEY", id.to_string()),
            HostAction::SetManaged(value) => ("AGENT_MANAGED", format!("{id} {value}")),
            HostAction::AllowOrders(value) => ("AGENT_ALLOW_ORDERS", format!("{id} {value}")),
        };
        self.did(command, detail).await;
        Ok(binding::release(self.store, id, dropped_key.as_ref()).await?)
    }

    /// Frees the id for whoever has a token.
    pub async fn remove(&self, id: Uuid) -> Result<(), HostError> {
        // These are revoked only for as long as their proxy's record says so.
        let hosts = self.hosts().await?;
        if hosts.iter().any(|host| host.via == Some(id)) {
            return Err(HostError::Conflict("first remove the hosts that it vouched for"));
        }
        let take = |host: &mut Option<Host>| host.take().ok_or(HostError::NoSuch("host"));
        let host = self.store.update_document(id, take).await?;
        self.did("AGENT_REMOVE", id).await;
        binding::release(self.store, id, host.public_key.as_ref()).await?;
        registrar::strike_from_roll(self.store, id).await?;
        reports::forget(self.store, id).await
    }

    pub async fn order(
        &self,
        id: Uuid,
        kind: OrderKind,
        allowed: Duration,
    ) -> Result<Order, HostError> {
        let queued = self.queue(id, kind, allowed).await;
        let what = format!("{} for {id}", kind.name());
        match &queued {
            Ok(order) => self.did("ORDER", format!("{what}, as {}", order.cmd_id)).await,
            Err(error) => {
                self.operator.did("ORDER", |entry| entry.refused(format!("{what}: {error}"))).await
            }
        }
        queued
    }

    async fn queue(&self, id: Uuid, kind: OrderKind, time: Duration) -> Result<Order, HostError> {
        let (known, now) = (self.known(id).await?, Timestamp::now());
        if known.status != HostStatus::Active || !known.host.is_managed(now) {
            return Err(HostError::Refused("only an active, managed host takes orders"));
        }
        if !known.allows_orders() {
            return Err(HostError::Refused(
                "orders are not allowed for this host; see procura admin agent allow-orders",
            ));
        }
        let order = Order {
            cmd_id: Key::random_block()?,
            order: kind,
            deadline: now + time,
            status: Progress::Queued,
            output: String::new(),
        };
        let queue = |activity: &mut Activity| match activity.order.replace(order.clone()) {
            Some(last) if last.is_open() && last.deadline > now => {
                Err(HostError::Conflict("the host's last order is still open"))
            }
            _ => Ok(()),
        };
        Activity::edit(self.store, id, queue).await.map(|()| order)
    }

    /// Nothing is revealed unless the audit trail has it first.
    pub async fn reveal_password(&self, id: Uuid) -> Result<Zeroizing<String>, HostError> {
        self.known(id).await?;
        let password = self.store.document::<Password>(id).await?;
        let password = password.ok_or(HostError::NoSuch("password"))?;
        let entry = self.operator.entry("REVEAL_PASSWORD").with_detail(id);
        self.operator.audit.append(entry, Durability::Durable).await?;
        Ok(password.text)
    }

    pub(super) async fn known(&self, id: Uuid) -> Result<HostRecord, HostError> {
        HostRecord::find(self.store, id).await?.ok_or(HostError::NoSuch("host"))
    }

    async fn did(&self, command: &str, detail: impl ToString) {
        self.operator.did(command, |entry| entry.with_detail(detail)).await;
    }
}

/// From a path.
pub fn host_id(text: &str) -> Result<Uuid, HostError> {
    parse_uuid(text).ok_or(HostError::NoSuch("host"))
}
