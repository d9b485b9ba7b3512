//! Wrong guesses as the store has them, so that they count on every server and across restarts.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::throttle::{MAX_SCOPED, Scope};
use crate::base::clock::Timestamp;
use crate::base::fair::Source;
use crate::base::text::Text;
use crate::store::{Document, Store, StoreError};

/// Of one source, for one username. Each has the time at which it stops counting, soonest first.
#[derive(Default, Serialize, Deserialize)]
struct Guesses {
    ends: Vec<Timestamp>,
    /// Those that count against one credential only.
    #[serde(default)]
    scoped: Vec<(Timestamp, u64)>,
}

impl Document for Guesses {
    const KIND: &'static str = "guesses";

    fn expires(&self) -> Timestamp {
        self.all().map(|(end, _)| end).max().unwrap_or_default()
    }
}

impl Guesses {
    fn all(&self) -> impl Iterator<Item = (Timestamp, Scope)> {
        let scoped = self.scoped.iter().map(|&(end, name)| (end, Scope::Credential(name)));
        self.ends.iter().map(|&end| (end, Scope::Username)).chain(scoped)
    }
}

pub(in crate::repository) struct StoredGuesses(Vec<u8>);

impl StoredGuesses {
    pub fn new(source: Source, username: &Text) -> Self {
        Self([source.to_string().as_bytes(), b" ", username.as_bytes()].concat())
    }

    /// How much longer each wrong guess counts.
    pub async fn remaining(&self, store: &Store) -> Result<Vec<(Duration, Scope)>, StoreError> {
        let guesses = store.document::<Guesses>(&self.0).await?.unwrap_or_default();
        let now = Timestamp::now();
        let live = guesses.all().filter(|(end, _)| *end > now);
        Ok(live.map(|(end, scope)| (end.since(now), scope)).collect())
    }

    pub async fn add(
        &self,
        store: &Store,
        misses: &[Scope],
        window: Duration,
    ) -> Result<(), StoreError> {
        let add = |guesses: &mut Option<Guesses>| {
            let (Guesses { ends, scoped }, now) =
                (guesses.get_or_insert_default(), Timestamp::now());
            ends.retain(|end| *end > now);
            scoped.retain(|(end, _)| *end > now);
            for miss in misses {
                match miss {
                    Scope::Credential(name) if scoped.len() < MAX_SCOPED => {
                        scoped.push((now + window, *name));
                    }
                    _ => ends.push(now + window),
                }
            }
            ends.sort_unstable();
            Ok(())
        };
        store.update_document(&self.0, add).await
    }
}
