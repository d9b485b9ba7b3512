//! Challenges that wait for their answers.
//!
//! Anybody can ask for one, so they live in a table of fixed size. When a bucket is full, the
//! source that holds most of it gives way.

use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use uuid::Uuid;

use crate::base::clock::Timestamp;
use crate::base::fair::Source;
use crate::doors::enrolled::Contact;
use crate::doors::enrolled::messages::register::About;
use crate::store::{Document, Store, StoreError};

pub(super) const ANSWER_TIME: Duration = Duration::from_secs(60);
const BUCKETS: u16 = 1024;
const BUCKET_SIZE: usize = 8;

/// Who asks to be registered, and what it has to show that the id is its own.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Applicant {
    pub agent: Uuid,
    pub source: IpAddr,
    pub is_sealed: bool,
    pub claim: Option<String>,
    pub about: About,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Attempt {
    pub applicant: Applicant,
    pub token: String,
    /// The proxy that is challenged in the agent's place.
    pub via: Option<Uuid>,
    /// The server's half of the challenge.
    pub secret: u64,
    /// Which of the tokens that the agent might hold this is, and whether more follow.
    pub turn: usize,
    pub has_other_token: bool,
    pub is_answered: bool,
    pub expires: Timestamp,
}

impl Attempt {
    /// A message in the clear never touches a registered agent's renewal.
    fn is_from(&self, contact: &Contact) -> bool {
        self.applicant.agent == contact.agent && self.applicant.is_sealed == contact.is_sealed()
    }

    /// Takes the place of the agent's last attempt. `make` is told whose turn it is.
    pub async fn begin(
        store: &Store,
        contact: &Contact,
        make: impl Fn(usize) -> Self,
    ) -> Result<Self, StoreError> {
        AttemptList::edit(store, contact, |attempts| {
            let last = attempts.extract_if(.., |each| each.is_from(contact)).next();
            let attempt = make(last.map_or(0, |last| last.turn + usize::from(last.is_answered)));
            attempts.push(attempt.clone());
            if attempts.len() > BUCKET_SIZE {
                let sources: Vec<_> =
                    attempts.iter().map(|each| Source::of(each.applicant.source)).collect();
                let share = |source| sources.iter().filter(|other| *other == source).count();
                // Of equals the last is taken, which here is the oldest.
                let greediest = sources.iter().enumerate().rev().max_by_key(|(_, at)| share(*at));
                attempts.remove(greediest.map_or(0, |(index, _)| index));
            }
            attempt
        })
        .await
    }

    /// Each attempt is handed out once.
    pub async fn take(store: &Store, contact: &Contact) -> Result<Option<Self>, StoreError> {
        AttemptList::edit(store, contact, |attempts| {
            let open = |each: &mut Self| each.is_from(contact) && !each.is_answered;
            let attempt = attempts.extract_if(.., open).next()?;
            if attempt.has_other_token {
                let expires = Timestamp::now() + 5 * ANSWER_TIME;
                attempts.push(Self { is_answered: true, expires, ..attempt.clone() });
            }
            Some(attempt)
        })
        .await
    }
}

#[derive(Serialize, Deserialize)]
struct AttemptList(Vec<Attempt>);

impl Document for AttemptList {
    const KIND: &'static str = "enrolment attempts";

    fn expires(&self) -> Timestamp {
        self.0.iter().map(|attempt| attempt.expires).max().unwrap_or_default()
    }
}

impl AttemptList {
    async fn edit<T>(
        store: &Store,
        contact: &Contact,
        edit: impl Fn(&mut Vec<Attempt>) -> T,
    ) -> Result<T, StoreError> {
        let hash = Sha256::digest(contact.agent.as_bytes());
        let number = u16::from_be_bytes(hash.first_chunk().copied().unwrap_or_default()) % BUCKETS;
        let edit = |bucket: &mut Option<Self>| {
            let mut attempts = bucket.take().map(|bucket| bucket.0).unwrap_or_default();
            attempts.retain(|attempt| attempt.expires > Timestamp::now());
            let output = edit(&mut attempts);
            *bucket = (!attempts.is_empty()).then_some(Self(attempts));
            Ok(output)
        };
        store.update_document(number.to_be_bytes(), edit).await
    }
}
