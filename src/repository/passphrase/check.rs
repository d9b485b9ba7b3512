//! Checking a passphrase by opening the key, within the throttle.

use std::sync::Arc;

use tokio::sync::OnceCell;

use super::guesses::StoredGuesses;
use super::key_cache::KeyCache;
use super::password;
use super::throttle::{Attempt, Target, Throttle};
use crate::base::fair::Source;
use crate::base::secret::Secret;
use crate::base::text::Text;
use crate::config::Config;
use crate::pki::{PkiError, Shortcut, Signer};
use crate::repository::Refusal;
use crate::repository::compute_pool::ComputePool;
use crate::repository::step::call::Call;
use crate::store::{Store, Stored};

/// A step has one passphrase, and so one attempt, however many places it is tried in.
pub(in crate::repository) type StepAttempt = OnceCell<(StoredGuesses, Attempt)>;

pub(in crate::repository) struct PassphraseCheck<'a> {
    pub store: &'a Store,
    pub work: &'a ComputePool,
    pub key_cache: &'a KeyCache,
    pub throttle: &'a Arc<Throttle>,
    pub config: &'a Config,
    pub call: &'a Call,
    pub attempt: &'a StepAttempt,
}

impl PassphraseCheck<'_> {
    pub async fn check_password(&self, user: &Text, password: &Secret) -> Result<(), Refusal> {
        password::check(self.config, self.call, self.attempt(user).await?, user, password).await
    }

    pub async fn unlock(&self, stored: &Stored, passphrase: &Secret) -> Result<Signer, Refusal> {
        let record = &stored.record;
        let attempt = match record.has_passphrase() {
            true if passphrase.is_empty() => return Err(Refusal::WrongPassphrase),
            true => Some(self.attempt(&record.id.username).await?),
            false => None,
        };
        let target = Target::of(&record.id);
        attempt.map_or(Ok(()), |attempt| attempt.allows(target))?;
        let opened = match self.key_cache.get(stored, passphrase) {
            Some(signer) => Ok(signer),
            // A wrong passphrase pays the full price even while the right one is remembered.
            None => self.open_key(stored, passphrase, attempt).await,
        };
        // A full queue says "wrong" as well, to one who knows that the key is in the cache.
        let is_miss = matches!(opened, Err(Refusal::WrongPassphrase))
            || (matches!(opened, Err(Refusal::Busy(_))) && self.key_cache.holds(&record.id));
        match attempt {
            Some(attempt) if is_miss => attempt.miss(target),
            Some(attempt) if opened.is_ok() => attempt.hit(target),
            _ => {}
        }
        opened
    }

    async fn open_key(
        &self,
        stored: &Stored,
        passphrase: &Secret,
        attempt: Option<&Attempt>,
    ) -> Result<Signer, Refusal> {
        let opened = match attempt {
            None => stored.record.open(passphrase),
            Some(attempt) => {
                let (record, passphrase) = (stored.record.clone(), passphrase.clone());
                let known = self.store.shortcut(&record).await?;
                let open = move || record.open_by(&passphrase, known);
                let opened = self.work.compute_as(1 + attempt.suspicion(), open).await?;
                opened.map(|(signer, made)| {
                    made.into_iter().for_each(|made| self.keep_shortcut(stored, made));
                    signer
                })
            }
        };
        let signer = opened.map_err(|error| match error {
            PkiError::WrongPassphrase => Refusal::WrongPassphrase,
            other => Refusal::UnusableStored(other),
        })?;
        self.key_cache.keep(stored, passphrase, &signer, self.config.limits.key_cache_lifetime);
        Ok(signer)
    }

    /// The caller need not wait for this, and loses nothing if it fails.
    fn keep_shortcut(&self, stored: &Stored, shortcut: Shortcut) {
        let (store, stored) = (self.store.clone(), stored.clone());
        tokio::spawn(Source::current().run(async move {
            if let Err(error) = store.add_shortcut(&stored, &shortcut).await {
                tracing::debug!("{} stays slow to open: {error}", stored.record.id);
            }
        }));
    }

    pub(super) async fn attempt(&self, username: &Text) -> Result<&Attempt, Refusal> {
        let (source, limits) = (Source::of(self.call.source), &self.config.limits);
        let begin = || async {
            let stored_guesses = StoredGuesses::new(source, username);
            let stored = stored_guesses.remaining(self.store).await?;
            let attempt = self.throttle.begin(source, username, &stored, limits).await?;
            Ok::<_, Refusal>((stored_guesses, attempt))
        };
        Ok(&self.attempt.get_or_try_init(begin).await?.1)
    }

    /// Whether the passphrase was wrong where it was tried, and the throttle kept it from the rest.
    pub fn skipped_some_checks(&self) -> bool {
        self.attempt.get().is_some_and(|(_, attempt)| attempt.was_partly_checked())
    }

    /// Every server knows of a wrong guess before the guesser does.
    pub async fn settle_attempt(&self) {
        let Some((stored_guesses, attempt)) = self.attempt.get() else { return };
        let (misses, window) = (attempt.misses(), self.config.limits.wrong_passphrase_window);
        if !misses.is_empty()
            && let Err(error) = stored_guesses.add(self.store, &misses, window).await
        {
            tracing::error!("a wrong passphrase counts on this server only: {error}");
        }
    }
}
