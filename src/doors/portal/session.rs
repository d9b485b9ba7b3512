//! Exchanging a ticket for a token, and knowing its bearer again.
//!
//! Both live in the store, so they hold on every server and across restarts.

use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::envelope;
use super::ticket::{Connection, Ticket};
use crate::base::clock::Timestamp;
use crate::base::secret::{Secret, Token};
use crate::config::{Https, Portal};
use crate::policy::{Allowance, Caller, Service};
use crate::protocol::CredentialId;
use crate::store::{Document, Store, StoreError};

/// Each exchange takes a row, so a ticket that may be used again may not be used for ever.
const MAX_USES: u32 = 1000;
/// For a ticket with no `expires`, where the site allows those.
const USUAL_SESSION: Duration = Duration::from_secs(24 * 3600);

#[derive(Debug, thiserror::Error)]
pub enum TicketError {
    /// For the log and the audit trail only. `portal` is known once the MAC is.
    #[error("the ticket is refused: {cause}")]
    Refused { portal: Option<String>, cause: String },
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// Filed under the ticket's MAC.
#[derive(Serialize, Deserialize)]
struct Uses {
    count: u32,
    expires: Timestamp,
}

impl Document for Uses {
    const KIND: &'static str = "ticket";

    /// Another server's clock may be behind, and take the ticket for longer.
    fn expires(&self) -> Timestamp {
        self.expires + Duration::from_secs(300)
    }
}

/// Filed under the token's hash.
#[derive(Serialize, Deserialize)]
pub struct Bearer {
    pub portal: String,
    /// Changing a portal's key or its networks ends its sessions.
    key_hash: String,
    /// Sessions from the first release have none, and end only with the key.
    networks: Option<Vec<String>>,
    pub username: String,
    connections: Vec<Connection>,
    expires: Timestamp,
}

impl Document for Bearer {
    const KIND: &'static str = "ticket session";

    fn expires(&self) -> Timestamp {
        self.expires
    }
}

impl Bearer {
    pub fn caller(&self) -> Caller {
        let allowance = |connection: &Connection| Allowance {
            id: self.id_of(connection),
            max_lifetime: connection.lifetime.map(Duration::from_secs),
        };
        let allowances = self.connections.iter().map(allowance).collect();
        Caller::service(Service::Portal, &self.portal).confined_to(allowances)
    }

    fn id_of(&self, connection: &Connection) -> CredentialId {
        CredentialId::new(self.username.as_str(), Some(connection.name.as_str().into()))
    }
}

pub struct Sessions<'a> {
    pub store: &'a Store,
    pub config: &'a Https,
}

impl Sessions<'_> {
    pub async fn exchange(
        &self,
        data: &Secret,
        source: IpAddr,
    ) -> Result<(Token, Bearer), TicketError> {
        let ciphertext = envelope::ciphertext(data.expose());
        // Every key is tried, whichever fits.
        let attempts = self
            .config
            .portals
            .iter()
            .map(|portal| (portal, envelope::open(&portal.key, &ciphertext)));
        let (portal, opened) = attempts
            .fold(None, |found, (portal, opened)| found.or(opened.map(|opened| (portal, opened))))
            .ok_or_else(|| TicketError::Refused {
                portal: None,
                cause: "no portal's key opens it".into(),
            })?;
        let refused = |cause: &str| TicketError::Refused {
            portal: Some(portal.name.clone()),
            cause: cause.into(),
        };
        if !portal.takes_tickets_from(source) {
            return Err(refused("it comes from outside the portal's networks"));
        }
        let ticket = Ticket::parse(opened.json.expose()).map_err(|cause| refused(&cause))?;
        let expires = self.end_of(&ticket, Timestamp::now()).map_err(refused)?;

        let allowed = if ticket.is_single_use { 1 } else { MAX_USES };
        let count = |uses: &mut Option<Uses>| match uses.get_or_insert(Uses { count: 0, expires }) {
            uses if uses.count >= allowed => Err(refused("it has been used up")),
            uses => {
                uses.count += 1;
                Ok(())
            }
        };
        self.store.update_document(opened.mac, count).await?;

        let Ticket { username, connections, .. } = ticket;
        let bearer = Bearer {
            portal: portal.name.clone(),
            key_hash: key_hash(portal),
            networks: Some(portal.networks()),
            username,
            connections,
            expires,
        };
        let token = Token::new().map_err(|error| StoreError::Unavailable(error.to_string()))?;
        self.store.put_document(token.hash(), &bearer).await?;
        Ok((token, bearer))
    }

    fn end_of(&self, ticket: &Ticket, now: Timestamp) -> Result<Timestamp, &'static str> {
        match (ticket.expires, self.config.max_ticket_lifetime) {
            (Some(expires), _) if expires <= now => Err("it has expired"),
            (Some(expires), Some(cap)) if expires > now + cap => {
                Err("it lasts longer than max_ticket_lifetime")
            }
            (Some(expires), _) => Ok(expires),
            (None, Some(_)) => Err("it has no expires"),
            (None, None) => Ok(now + USUAL_SESSION),
        }
    }

    pub async fn bearer(&self, token: &Token) -> Result<Option<Bearer>, StoreError> {
        let is_current = |bearer: &Bearer| {
            self.config.portals.iter().any(|portal| {
                portal.name == bearer.portal
                    && key_hash(portal) == bearer.key_hash
                    && bearer.networks.as_ref().is_none_or(|then| *then == portal.networks())
            })
        };
        Ok(self.store.document(token.hash()).await?.filter(is_current))
    }

    /// Says whether the bearer may still draw `id`. A single-use connection is gone afterwards,
    /// whether or not the draw succeeds.
    pub async fn spend(&self, token: &Token, id: &CredentialId) -> Result<bool, StoreError> {
        let spend = |bearer: &mut Option<Bearer>| {
            let Some(bearer) = bearer else { return Ok(false) };
            let was_allowed = bearer.connections.iter().any(|each| bearer.id_of(each) == *id);
            let is_spent = |each: &Connection| each.is_single_use && bearer.id_of(each) == *id;
            bearer.connections =
                bearer.connections.iter().filter(|each| !is_spent(each)).cloned().collect();
            Ok(was_allowed)
        };
        self.store.update_document(token.hash(), spend).await
    }

    pub async fn end(&self, token: &Token) -> Result<Option<Bearer>, StoreError> {
        self.store.update_document(token.hash(), |bearer| Ok(bearer.take())).await
    }
}

fn key_hash(portal: &Portal) -> String {
    hex::encode(Sha256::digest(portal.key.expose()))
}
