//! The server's side of REGISTER.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::attempts::{ANSWER_TIME, Applicant, Attempt};
use super::tokens::Token;
use crate::base::clock::Timestamp;
use crate::config::Hosts;
use crate::doors::enrolled::host::{Host, HostRecord, HostStatus};
use crate::doors::enrolled::messages::register::Hello;
use crate::doors::enrolled::signed::reports;
use crate::doors::enrolled::{Contact, HostError, Key, Message, Reply, Status};
use crate::policy::Caller;
use crate::store::{Document, Store};

/// How often a host asks whether it has been approved.
const APPROVAL_POLL: Duration = Duration::from_secs(10);
/// Anybody can make one of these.
const MAX_SIMPLE_HOSTS: usize = 1000;
const TAKEN: HostError = HostError::Refused("the id belongs to a registered host");

pub struct Registrar<'a> {
    pub store: &'a Store,
    pub config: &'a Hosts,
}

pub struct RegisterResult {
    pub reply: Reply,
    /// What has changed and for whom, if anything has.
    pub event: Option<(Caller, String)>,
}

impl From<Reply> for RegisterResult {
    fn from(reply: Reply) -> Self {
        Self { reply, event: None }
    }
}

/// The hosts with a simple registration, and when each ends.
#[derive(Default, Serialize, Deserialize)]
struct SimpleRegistrations(Vec<(Uuid, Timestamp)>);

impl Document for SimpleRegistrations {
    const KIND: &'static str = "simple hosts";
}

pub async fn strike_from_roll(store: &Store, id: Uuid) -> Result<(), HostError> {
    let strike = |roll: &mut Option<SimpleRegistrations>| {
        roll.iter_mut()
            .for_each(|SimpleRegistrations(hosts)| hosts.retain(|(host, _)| *host != id));
        Ok(())
    };
    store.update_document("", strike).await
}

impl Applicant {
    /// A token is shared, so by itself it never shows that an id is the applicant's.
    fn owns(&self, host: &Host) -> bool {
        self.is_sealed
            || match host.claim {
                Some(_) => host.claim == self.claim,
                None => host.expires <= Timestamp::now() && host.source == self.source,
            }
    }
}

impl Registrar<'_> {
    /// If the contact names a key, the message must have come out of [`Registrar::open`].
    pub async fn handle(
        &self,
        contact: &Contact,
        message: Message,
    ) -> Result<RegisterResult, HostError> {
        let known = HostRecord::find(self.store, contact.agent).await?;
        if let Some(HostRecord { status, host, ban, .. }) = &known
            && let Some(refusal) = match status {
                HostStatus::Revoked => Some(HostError::Revoked),
                _ => ban.clone().map(HostError::Banned),
            }
        {
            let claim = if let Message::Hello(hello) = &message { &hello.claim } else { &None };
            let is_itself = contact.is_sealed() || (claim.is_some() && *claim == host.claim);
            return Err(if is_itself { refusal } else { TAKEN });
        }
        // A simple registration gives no right to its id.
        let known = known.filter(|known| known.token.is_some());
        match message {
            Message::Hello(hello) => self.greet(contact, hello, known).await,
            Message::Answer(answer) => self.judge(contact, answer, known).await,
            Message::Key { key, handover } => match known.filter(|_| contact.is_sealed()) {
                Some(known) => self.bind(known, key, handover).await,
                None => Err(HostError::Refused("register-key must come under the agent's own key")),
            },
        }
    }

    async fn greet(
        &self,
        contact: &Contact,
        hello: Hello,
        known: Option<HostRecord>,
    ) -> Result<RegisterResult, HostError> {
        let applicant = Applicant {
            agent: contact.agent,
            source: contact.source,
            is_sealed: contact.is_sealed(),
            claim: hello.claim.clone(),
            about: hello.about.clone(),
        };
        let choices = match known {
            Some(known) if !applicant.owns(&known.host) => return Err(TAKEN),
            Some(HostRecord { status: HostStatus::Waiting, .. }) => return Ok(waiting().into()),
            Some(HostRecord { host, .. }) => {
                let via = host.via.filter(|proxy| contact.proxies.contains(proxy));
                Vec::from_iter(host.token.map(|token| (token, via)))
            }
            None => self.choices(contact, &hello).await?,
        };
        let Some(first) = choices.first() else {
            return self.register_simply(applicant, HostError::Refused("no token fits")).await;
        };
        let (secret, _) = Key::random_block()?.as_u64_pair();
        let attempt = Attempt::begin(self.store, contact, |turn| {
            let (token, via) = choices.get(turn).unwrap_or(first).clone();
            Attempt {
                applicant: applicant.clone(),
                token,
                via,
                secret,
                turn,
                has_other_token: turn + 1 < choices.len(),
                is_answered: false,
                expires: Timestamp::now() + ANSWER_TIME,
            }
        })
        .await?;
        let token = Token::load(self.store, &attempt.token).await?;
        let challenge = Some(token.secret.encrypt(secret, tail_of(&attempt))?);
        Ok(Reply { challenge, ..Reply::pending("token-validation", ANSWER_TIME) }.into())
    }

    /// The tokens to try for a new host, each with the proxy that would answer for it.
    async fn choices(
        &self,
        contact: &Contact,
        hello: &Hello,
    ) -> Result<Vec<(String, Option<Uuid>)>, HostError> {
        let tag = hello.tag.as_deref();
        let own = Token::candidates(self.store, tag, hello.token_id.as_deref()).await?;
        let mut choices: Vec<_> = own.into_iter().map(|token| (token.facts.id, None)).collect();
        for &id in contact.proxies.iter().rev().filter(|_| hello.token_id.is_none()) {
            let proxy =
                HostRecord::find(self.store, id).await?.filter(HostRecord::is_trusted_proxy);
            if let Some(token) = proxy.and_then(|proxy| proxy.token) {
                // An agent that names another tag is asked for that tag's tokens first.
                let is_first = tag.is_none_or(|tag| tag == token.terms.tag);
                choices.insert(if is_first { 0 } else { choices.len() }, (token.id, Some(id)));
                break;
            }
        }
        Ok(choices)
    }

    async fn judge(
        &self,
        contact: &Contact,
        answer: Option<Uuid>,
        known: Option<HostRecord>,
    ) -> Result<RegisterResult, HostError> {
        if let Some(HostRecord { host, token: Some(token), .. }) = &known
            && let Some(answer) = answer.filter(|answer| host.held_answer == Some(*answer))
        {
            let token = Token::load(self.store, &token.id).await?;
            let collect = |host: &mut Option<Host>| match host {
                Some(host) if host.held_answer == Some(answer) => Ok(()),
                _ => Err(TAKEN),
            };
            return self.conclude(contact.agent, &token, answer, false, collect).await;
        }
        let Some(attempt) = Attempt::take(self.store, contact).await? else {
            let cause = "no challenge is open";
            return Err(HostError::ChallengeFailed { cause, has_other_token: false });
        };
        let has_other_token = attempt.has_other_token;
        let failed = |cause| HostError::ChallengeFailed { cause, has_other_token };
        let Some(answer) = answer else {
            let failure = failed("the agent could not read the challenge");
            return match has_other_token || known.is_some() {
                true => Err(failure),
                false => self.register_simply(attempt.applicant, failure).await,
            };
        };
        let token = Token::load(self.store, &attempt.token).await?;
        match token.secret.decrypt(answer)? {
            (echo, _) if echo != attempt.secret => Err(failed("the answer is wrong")),
            (_, last) if last == tail_of(&attempt) => Err(failed("the challenge was reflected")),
            _ => self.accept(attempt, &token, answer, known.is_none()).await,
        }
    }

    async fn accept(
        &self,
        Attempt { applicant, via, .. }: Attempt,
        token: &Token,
        answer: Uuid,
        is_new: bool,
    ) -> Result<RegisterResult, HostError> {
        let Applicant { agent, source, .. } = applicant;
        if is_new {
            if let Some(proxy) = via {
                self.trusted_proxy(proxy).await?;
            }
            Token::spend(self.store, &token.facts.id).await?;
            strike_from_roll(self.store, agent).await?;
            reports::forget(self.store, agent).await?;
        }
        let id = Some(token.facts.id.clone());
        let enter = |host: &mut Option<Host>| {
            match host {
                Some(host) if host.token == id && applicant.owns(host) => {
                    (host.about, host.source) = (applicant.about.clone(), source);
                    // Only a key that the applicant has just used is worth keeping.
                    host.keys.truncate(applicant.is_sealed.into());
                }
                None | Some(Host { token: None, is_revoked: false, .. }) if is_new => {
                    *host = Some(Host {
                        token: id.clone(),
                        via,
                        claim: applicant.claim.clone(),
                        is_approved: !token.facts.terms.needs_approval,
                        ..Host::new(agent, applicant.about.clone(), source, Timestamp::now())
                    });
                }
                _ => return Err(TAKEN),
            }
            Ok(())
        };
        self.conclude(agent, token, answer, is_new, enter).await
    }

    /// Delivers a key to the host that `check` leaves, or has it wait for approval.
    async fn conclude(
        &self,
        agent: Uuid,
        token: &Token,
        answer: Uuid,
        is_new: bool,
        check: impl Fn(&mut Option<Host>) -> Result<(), HostError>,
    ) -> Result<RegisterResult, HostError> {
        let (key, lifetime) = (Key::random()?, self.config.registration_lifetime);
        let deliver = |host: &mut Option<Host>| {
            check(host)?;
            let host = host.as_mut().filter(|host| !host.is_revoked).ok_or(TAKEN)?;
            host.held_answer = (!host.is_approved).then_some(answer);
            if host.is_approved {
                host.keys.push(key.clone());
                host.expires = Timestamp::now() + lifetime;
            }
            Ok::<_, HostError>(host.clone())
        };
        let host = self.store.update_document(agent, deliver).await?;
        let known = HostRecord::new(host, Some(token.facts.clone()), false);
        let event = |what: &str| {
            let via = known.host.via.map(|proxy| format!(", through {proxy}")).unwrap_or_default();
            Some((known.caller(), format!("{what}, with the token {}{via}", token.facts.id)))
        };
        if !known.host.is_approved {
            let event = event("waits for approval").filter(|_| is_new);
            return Ok(RegisterResult { reply: waiting(), event });
        }
        let (ours, theirs) = token.secret.decrypt(answer)?;
        let reply = Reply {
            challenge: Some(token.secret.encrypt(theirs, ours)?),
            crypto: Some(token.secret.wrap(&key)?),
            ..Reply::new(Status::Registered, lifetime)
        };
        Ok(RegisterResult { reply, event: event(if is_new { "enrolled" } else { "registered" }) })
    }

    async fn register_simply(
        &self,
        Applicant { agent, source, about, .. }: Applicant,
        otherwise: HostError,
    ) -> Result<RegisterResult, HostError> {
        if !self.config.simple_registration {
            return Err(otherwise);
        }
        let (now, lifetime) = (Timestamp::now(), self.config.registration_lifetime);
        let count = |roll: &mut Option<SimpleRegistrations>| {
            let SimpleRegistrations(hosts) = roll.get_or_insert_default();
            hosts.retain(|(id, expires)| *id != agent && *expires > now);
            hosts.push((agent, now + lifetime));
            let full = HostError::Refused("there are too many simple registrations");
            if hosts.len() > MAX_SIMPLE_HOSTS { Err(full) } else { Ok(()) }
        };
        self.store.update_document("", count).await?;
        let enter = |host: &mut Option<Host>| {
            match host.get_or_insert_with(|| Host::new(agent, about.clone(), source, now)) {
                Host { token: None, is_revoked: false, expires, .. } => *expires = now + lifetime,
                _ => return Err(TAKEN),
            }
            Ok(())
        };
        self.store.update_document(agent, enter).await?;
        let event = Some((Caller::anonymous(), format!("{agent} registered with no token")));
        Ok(RegisterResult { reply: Reply::new(Status::Registered, lifetime), event })
    }

    pub(super) async fn trusted_proxy(&self, id: Uuid) -> Result<(), HostError> {
        let proxy = HostRecord::find(self.store, id).await?.filter(HostRecord::is_trusted_proxy);
        proxy.map(drop).ok_or(HostError::Refused("the proxy is not trusted"))
    }
}

fn waiting() -> Reply {
    Reply::pending("manual-validation", APPROVAL_POLL)
}

/// The second half of the challenge, by which its target knows it.
fn tail_of(attempt: &Attempt) -> u64 {
    attempt.via.unwrap_or(attempt.applicant.agent).as_u64_pair().1
}
