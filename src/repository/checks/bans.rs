//! Refusing whoever is banned, and whatever would let somebody act as them.

use crate::pki::SubjectName;
use crate::repository::Refusal;
use crate::repository::step::StepContext;

impl StepContext {
    pub async fn refuse_banned(
        &self,
        names: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<(), Refusal> {
        let ban = self.repository.store.ban_on(names).await?;
        ban.map_or(Ok(()), |ban| Err(Refusal::Banned(ban)))
    }

    pub async fn refuse_banned_subject(
        &self,
        subject: Option<&SubjectName>,
    ) -> Result<(), Refusal> {
        self.refuse_banned(subject.map(|subject| subject.name().as_str())).await
    }
}
