//! Wrong guesses as the store has them, so that they count on every server and across restarts.

use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::clock::Timestamp;
use crate::store::{Document, Store, StoreError};
use crate::text::Text;

/// Of one source, for one username.
#[derive(Default, Serialize, Deserialize)]
struct Guesses {
    /// When each stops counting, soonest first.
    ends: Vec<Timestamp>,
}

impl Document for Guesses {
    const KIND: &'static str = "guesses";

    fn expires(&self) -> Timestamp {
        self.ends.last().copied().unwrap_or_default()
    }
}

pub(super) struct Guesser(Vec<u8>);

impl Guesser {
    pub fn new(source: IpAddr, username: &Text) -> Self {
        Self([source.to_string().as_bytes(), b" ", username.as_bytes()].concat())
    }

    /// How much longer each wrong guess counts, soonest first.
    pub async fn standing(&self, store: &Store) -> Result<Vec<Duration>, StoreError> {
        let guesses = store.document::<Guesses>(&self.0).await?.unwrap_or_default();
        let now = Timestamp::now();
        Ok(guesses.ends.iter().filter(|end| **end > now).map(|end| end.since(now)).collect())
    }

    pub async fn add_wrong_guess(&self, store: &Store, window: Duration) -> Result<(), StoreError> {
        let add = |guesses: &mut Option<Guesses>| {
            let (ends, now) = (&mut guesses.get_or_insert_default().ends, Timestamp::now());
            ends.retain(|end| *end > now);
            ends.push(now + window);
            ends.sort_unstable();
            Ok(())
        };
        store.update_document(&self.0, add).await
    }
}
