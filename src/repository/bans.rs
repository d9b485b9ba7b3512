//! Refusing whoever is banned, and whatever would let somebody act as them.

use super::Refusal;
use super::dispatch::Job;
use crate::pki::SubjectName;

impl Job {
    pub(super) async fn refuse_banned(
        &self,
        names: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<(), Refusal> {
        let ban = self.repository.store.ban_on(names).await?;
        ban.map_or(Ok(()), |ban| Err(Refusal::Banned(ban)))
    }

    /// Comes before every step, so a ban also ends a request that is under way.
    pub(super) async fn refuse_banned_caller(&self) -> Result<(), Refusal> {
        self.refuse_banned(self.call.caller.proved_names()).await
    }

    pub(super) async fn refuse_banned_subject(
        &self,
        subject: Option<&SubjectName>,
    ) -> Result<(), Refusal> {
        self.refuse_banned(subject.map(|subject| subject.name().as_str())).await
    }
}
