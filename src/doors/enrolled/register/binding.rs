//! What follows registration: encrypted messages, and binding a host's signing key.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::base::clock::Timestamp;
use crate::base::secret::Secret;
use crate::doors::enrolled::host::{Host, HostRecord};
use crate::doors::enrolled::messages::signature::PublicKey;
use crate::doors::enrolled::{Contact, HostError, Key, RegisterResult, Registrar, Reply, Status};
use crate::store::{Document, Store, StoreError};

/// Filed under a public key, so that no two hosts share one.
#[derive(PartialEq, Serialize, Deserialize)]
struct KeyOwner(Uuid);

impl Document for KeyOwner {
    const KIND: &'static str = "host key";
}

/// What the old key signs to make way for `new`.
pub fn handover(agent: Uuid, new: &PublicKey) -> Vec<u8> {
    format!("procura-key-v1\n{agent}\n{}", new.text()).into_bytes()
}

impl Registrar<'_> {
    /// Decrypts a body under `owner`'s key, and returns the key for the reply as well.
    pub async fn open(
        &self,
        contact: &Contact,
        owner: Uuid,
        body: &[u8],
    ) -> Result<(Key, Secret), HostError> {
        let host = self.store.document::<Host>(owner).await?;
        let keys = host.filter(|host| host.expires > Timestamp::now()).map(|host| host.keys);
        let mut keys = keys.into_iter().flatten().enumerate();
        let (place, key, plain) = keys
            .find_map(|(place, key)| key.open(contact.agent, body).map(|plain| (place, key, plain)))
            .ok_or(HostError::Unproven("no current key opens the message"))?;
        if place > 0 {
            let retire_the_old = |host: &mut Host| {
                let place = host.keys.iter().position(|each| *each == key);
                host.keys.drain(..place.unwrap_or(0));
                Ok(())
            };
            Host::edit(self.store, owner, retire_the_old).await?;
        }
        if owner != contact.agent {
            if !contact.proxies.contains(&owner) {
                return Err(HostError::Refused("the key is neither the agent's nor a proxy's"));
            }
            self.trusted_proxy(owner).await?;
        }
        Ok((key, plain))
    }

    pub(super) async fn bind(
        &self,
        known: HostRecord,
        new: PublicKey,
        signature: Option<[u8; 64]>,
    ) -> Result<RegisterResult, HostError> {
        let Host { id, public_key: old, expires, .. } = &known.host;
        let reply = Reply::new(Status::Registered, expires.since(Timestamp::now()));
        let consents = |old: &PublicKey| {
            signature.is_some_and(|signature| old.verifies(&handover(*id, &new), &signature))
        };
        let what = match old {
            None => "bound",
            Some(old) if *old == new => return Ok(reply.into()),
            Some(old) if consents(old) => "changed to",
            Some(_) => {
                return Err(HostError::Refused("only the old key's signature changes a key"));
            }
        };
        let reserve = |holder: &mut Option<KeyOwner>| match holder.get_or_insert(KeyOwner(*id)) {
            KeyOwner(holder) if holder == id => Ok(()),
            _ => Err(HostError::Refused("another host has this key")),
        };
        self.store.update_document(new.text(), reserve).await?;
        let swap = |host: &mut Host| {
            if host.public_key == *old {
                host.public_key = Some(new.clone());
            }
            Ok(host.public_key.as_ref() == Some(&new))
        };
        if !Host::edit(self.store, *id, swap).await? {
            release(self.store, *id, Some(&new)).await?;
            return Err(HostError::Refused("the host's key changed meanwhile"));
        }
        release(self.store, *id, old.as_ref()).await?;
        Ok(RegisterResult {
            reply,
            event: Some((known.caller(), format!("{what} the key {}", new.text()))),
        })
    }
}

pub async fn release(store: &Store, id: Uuid, key: Option<&PublicKey>) -> Result<(), StoreError> {
    let Some(key) = key else { return Ok(()) };
    let release = |holder: &mut Option<KeyOwner>| {
        holder.take_if(|holder| *holder == KeyOwner(id));
        Ok(())
    };
    store.update_document(key.text(), release).await
}
