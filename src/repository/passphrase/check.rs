//! Checking a passphrase by opening the key, within the throttle.

use super::guesses::StoredGuesses;
use super::throttle::{Attempt, Target};
use crate::base::fair::Source;
use crate::base::secret::Secret;
use crate::base::text::Text;
use crate::pki::{PkiError, Shortcut, Signer};
use crate::repository::Refusal;
use crate::repository::step::StepContext;
use crate::store::Stored;

impl StepContext {
    pub(in crate::repository) async fn unlock(
        &self,
        stored: &Stored,
        passphrase: &Secret,
    ) -> Result<Signer, Refusal> {
        let record = &stored.record;
        let attempt = match record.has_passphrase() {
            true if passphrase.is_empty() => return Err(Refusal::WrongPassphrase),
            true => Some(self.attempt(&record.id.username).await?),
            false => None,
        };
        let target = Target::of(&record.id);
        attempt.map_or(Ok(()), |attempt| attempt.allows(target))?;
        let opened = match self.repository.key_cache.get(stored, passphrase) {
            Some(signer) => Ok(signer),
            // A wrong passphrase pays the full price even while the right one is remembered.
            None => self.open_key(stored, passphrase, attempt).await,
        };
        // A full queue says "wrong" as well, to one who knows that the key is in the cache.
        let is_miss = matches!(opened, Err(Refusal::WrongPassphrase))
            || (matches!(opened, Err(Refusal::Busy(_)))
                && self.repository.key_cache.holds(&record.id));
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
                let known = self.repository.store.shortcut(&record).await?;
                let open = move || record.open_by(&passphrase, known);
                let opened = self.repository.work.compute_as(1 + attempt.suspicion(), open).await?;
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
        self.repository.key_cache.keep(
            stored,
            passphrase,
            &signer,
            self.site.config.limits.key_cache_lifetime,
        );
        Ok(signer)
    }

    /// The caller need not wait for this, and loses nothing if it fails.
    fn keep_shortcut(&self, stored: &Stored, shortcut: Shortcut) {
        let (store, stored) = (self.repository.store.clone(), stored.clone());
        tokio::spawn(Source::current().run(async move {
            if let Err(error) = store.add_shortcut(&stored, &shortcut).await {
                tracing::debug!("{} stays slow to open: {error}", stored.record.id);
            }
        }));
    }

    /// A step has one passphrase, and so one attempt, however many places it is tried in.
    pub(in crate::repository) async fn attempt(
        &self,
        username: &Text,
    ) -> Result<&Attempt, Refusal> {
        let (source, limits) = (Source::of(self.call.source), &self.site.config.limits);
        let begin = || async {
            let stored_guesses = StoredGuesses::new(source, username);
            let stored = stored_guesses.remaining(&self.repository.store).await?;
            let attempt = self.repository.throttle.begin(source, username, &stored, limits).await?;
            Ok::<_, Refusal>((stored_guesses, attempt))
        };
        Ok(&self.attempt.get_or_try_init(begin).await?.1)
    }

    /// Whether the passphrase was wrong where it was tried, and the throttle kept it from the rest.
    pub(in crate::repository) fn skipped_some_checks(&self) -> bool {
        self.attempt.get().is_some_and(|(_, attempt)| attempt.was_partly_checked())
    }

    /// Every server knows of a wrong guess before the guesser does.
    pub(in crate::repository) async fn settle_attempt(&self) {
        let Some((stored_guesses, attempt)) = self.attempt.get() else { return };
        let (misses, window) = (attempt.misses(), self.site.config.limits.wrong_passphrase_window);
        if !misses.is_empty()
            && let Err(error) = stored_guesses.add(&self.repository.store, &misses, window).await
        {
            tracing::error!("a wrong passphrase counts on this server only: {error}");
        }
    }
}
