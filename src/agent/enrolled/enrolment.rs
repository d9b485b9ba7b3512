//! The agent's side of REGISTER.

use std::time::Duration;

use hyper::Method;
use serde_json::{Value, json};

use super::state::Registration;
use super::worker::Progress;
use crate::agent::{AgentError, Worker, read_reply};
use crate::base::clock::Timestamp;
use crate::doors::enrolled::{Contact, Key, Reply, SigningKey, Status, handover};

impl Worker {
    /// Does whatever is needed, if anything, for this host to be able to sign.
    pub async fn enrol(&mut self) -> Result<Progress, AgentError> {
        if self.identity.registration.is_none()
            && let Progress::Waiting(wait) = self.register().await?
        {
            return Ok(Progress::Waiting(wait));
        }
        if self.identity.signing_key.is_none() || self.identity.next_key.is_some() {
            self.change_key().await?;
        }
        Ok(Progress::Enrolled)
    }

    /// Half way to the expiry, and after a failure half way again. Both keys are replaced.
    pub(super) async fn renew_if_due(&mut self) -> Result<(), AgentError> {
        let now = Timestamp::now();
        let Some(registration) =
            self.identity.registration.as_mut().filter(|it| it.renew_at <= now)
        else {
            return Ok(());
        };
        let wait = (registration.expires.since(now) / 2).max(self.interval);
        registration.renew_at = now + wait;
        self.register().await?;
        self.change_key().await
    }

    async fn register(&mut self) -> Result<Progress, AgentError> {
        let token = self.identity.token.clone();
        let hostname = nix::unistd::gethostname().unwrap_or_default();
        let hello = json!({
            "action": "register",
            "deviceid": hostname.to_string_lossy(),
            "port": 0,
            "name": "procura",
            "version": env!("CARGO_PKG_VERSION"),
            "token_id": token.id(),
            "claim": *self.identity.claim.text(),
        });
        let challenge = match self.tell(hello).await? {
            Reply { status: Status::Pending, challenge: Some(challenge), .. } => challenge,
            Reply { status: Status::Pending, expiration, .. } => {
                return Ok(Progress::Waiting(expiration.0));
            }
            // A simple registration, which is good for nothing here.
            _ => return Err(refused("it does not take the token")),
        };
        let (theirs, tail) = token.decrypt(challenge)?;
        if tail != self.identity.id.as_u64_pair().1 {
            return Err(self.give_up("its challenge is for another token").await);
        }
        let (ours, _) = Key::random_block()?.as_u64_pair();
        let answer = json!({ "action": "register", "challenge": token.encrypt(theirs, ours)? });
        let (crypto, lifetime) = match self.tell(answer).await? {
            Reply { status: Status::Pending, expiration, .. } => {
                return Ok(Progress::Waiting(expiration.0));
            }
            Reply { challenge: Some(proof), crypto: Some(crypto), expiration, .. }
                if token.decrypt(proof)? == (ours, theirs) =>
            {
                (crypto, expiration.0)
            }
            _ => return Err(self.give_up("it has not shown that it knows the token").await),
        };
        let (key, now) = (token.unwrap_key(crypto)?, Timestamp::now());
        let (renew_at, expires) = (now + lifetime / 2, now + lifetime);
        self.identity.registration = Some(Registration { key, renew_at, expires });
        self.save()?;
        tracing::info!("registered as {} until {expires}", self.identity.id);
        Ok(Progress::Enrolled)
    }

    async fn give_up(&mut self, cause: &str) -> AgentError {
        // The answer can only be an error.
        let _ = self.tell(json!({ "action": "register", "challenge": "failure" })).await;
        refused(cause)
    }

    /// Binds a new signing key, with the consent of the old one if there is one.
    pub(super) async fn change_key(&mut self) -> Result<(), AgentError> {
        let fresh = SigningKey::random()?;
        let next = self.identity.next_key.get_or_insert(fresh).clone();
        self.save()?;
        let (public, old) = (next.public()?, self.identity.signing_key.as_ref());
        let signature =
            old.map(|old| old.sign(&handover(self.identity.id, &public))).transpose()?;
        self.tell(json!({ "action": "register-key", "pk": public, "signature": signature }))
            .await?;
        self.identity.signing_key = self.identity.next_key.take();
        self.save()
    }

    /// Encrypted whenever there is a registration.
    async fn tell(&mut self, message: Value) -> Result<Reply, AgentError> {
        let (id, mut body) = (self.identity.id, message.to_string().into_bytes());
        let key = self.identity.registration.as_ref().map(|it| it.key.clone());
        let mut headers = vec![(Contact::AGENT, id.to_string()), ("Pragma", "no-cache".into())];
        if let Some(key) = &key {
            headers.push((Contact::KEY_OWNER, id.to_string()));
            body = key.seal(id, &body)?;
        }
        let mut response = self.https.send(Method::POST, "/glpi", &headers, body).await?;
        let is_sealed = response.headers.contains_key(Contact::KEY_OWNER);
        if is_sealed {
            let plain = key.as_ref().and_then(|key| key.open(id, &response.body));
            let plain = plain.ok_or_else(|| AgentError::bad_reply("it does not decrypt"))?;
            response.body = plain.expose().into();
        }
        let reply = serde_json::from_slice::<Reply>(&response.body).ok();
        let is_passing_trouble = matches!(response.status, 408 | 429 | 500..);
        match reply.filter(|_| !is_passing_trouble) {
            Some(Reply { status: Status::Error, message, expiration, .. }) => {
                match message.unwrap_or_default().as_str() {
                    "revoked" => Err(AgentError::Revoked),
                    "unknown key" => {
                        self.identity.registration = None;
                        Err(AgentError::bad_reply("it no longer knows this host's registration"))
                    }
                    text => {
                        Err(AgentError::NotRegistered { message: text.into(), wait: expiration.0 })
                    }
                }
            }
            Some(reply) if is_sealed == key.is_some() => Ok(reply),
            _ => Err(read_reply::<Value>(&response)
                .err()
                .unwrap_or(AgentError::bad_reply("not REGISTER"))),
        }
    }
}

fn refused(cause: &str) -> AgentError {
    AgentError::NotRegistered { message: cause.into(), wait: Duration::from_secs(3600) }
}
