//! Getting a VO's attributes for a new proxy, with the stored credential as the VO's member.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::timeout;

use super::Refusal;
use crate::base::fair::{Capacity, FairSemaphore};
use crate::client::{self, Client};
use crate::config::Voms;
use crate::pki::voms::AttributeCertificate;
use crate::pki::{Signer, TrustStore};
use crate::protocol::voms::{VomsRequest, VomsServer, Vomses};

/// Requests under way to one VO. Each VO has its own, so a slow one holds up no other.
const AT_ONCE: Capacity = Capacity { common: 32, reserve: 16 };

/// By the VO's name. Those that only callers name share the empty one, which bounds the map.
#[derive(Default)]
pub(super) struct VoSlots(Mutex<HashMap<String, Arc<FairSemaphore>>>);

pub(super) struct AttributeFetcher<'a> {
    pub config: &'a Voms,
    pub vomses: &'a Vomses,
    pub trust: &'a Arc<TrustStore>,
    pub slots: &'a VoSlots,
}

impl AttributeFetcher<'_> {
    /// All that `wanted` names, or an error.
    pub async fn fetch(
        &self,
        holder: &Signer,
        wanted: &VomsRequest,
        lifetime: Duration,
    ) -> Result<Vec<AttributeCertificate>, Refusal> {
        let client = Client::for_vos(None).map_err(Refusal::internal)?;
        let (client, mut all) = (client.with_loaded_trust(Arc::clone(self.trust)), Vec::new());
        for query in wanted.queries()? {
            let servers = self.servers(query.alias(), wanted);
            let Some(first) = servers.first() else {
                let cause = format!("This server knows no VOMS server for {}.", query.alias());
                return Err(Refusal::NoAttributes(cause));
            };
            let vo = if self.is_own(first) { first.vo.clone() } else { String::new() };
            let slots = Arc::clone(
                self.slots.0.lock().entry(vo).or_insert_with(|| FairSemaphore::new(AT_ONCE).into()),
            );
            let slot = timeout(client::VOMS_ANSWER_TIME, slots.take()).await;
            let _slot = slot.map_err(|_| Refusal::Busy("too many requests wait for this VO"))?;
            all.push(client.ask_vo(holder, &query, &servers, lifetime).await.map_err(|error| {
                match error {
                    client::Error::Refused(cause) => Refusal::NoAttributes(cause),
                    other => Refusal::VoUnreachable(other.to_string()),
                }
            })?);
        }
        Ok(all)
    }

    fn is_own(&self, server: &VomsServer) -> bool {
        self.vomses.servers.iter().any(|own| own.is_same_as(server))
    }

    /// A caller must not choose where a stored key is used, so its lines only add aliases.
    fn servers<'a>(&'a self, alias: &str, wanted: &'a VomsRequest) -> Vec<&'a VomsServer> {
        let offered = wanted.servers.iter().filter(|server| server.alias == alias);
        let mut servers: Vec<_> = offered
            .filter(|server| self.config.allows_client_vomses || self.is_own(server))
            .collect();
        for own in self.vomses.named(alias) {
            if !servers.iter().any(|offered| offered.is_same_as(own)) {
                servers.push(own);
            }
        }
        servers
    }
}
