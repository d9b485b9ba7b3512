//! RETRIEVE: hand out a stored credential itself, as encrypted as it is stored.

use super::dispatch::{Job, command_actor};
use super::{Authorization, Claim, Refusal, Step};
use crate::policy::Wanted;
use crate::secret::Secret;

command_actor!(RetrieveActor, Retrieve, retrieve);

pub struct Export(pub Claim);

impl Step for Export {
    type Actor = RetrieveActor;
    /// PEM text.
    type Output = Authorization<Secret>;

    async fn run(self, job: &mut Job) -> Result<Self::Output, Refusal> {
        let Self(Claim { id, passphrase }) = self;
        job.trail.credential = Some(id.clone());
        let stored = job
            .repository
            .store
            .credential(&id)
            .await?
            .ok_or_else(|| job.absence(&id, Wanted::Key))?;
        Ok(job.open(stored, Wanted::Key, &passphrase).await?.map(|opened| {
            job.trail.granted_by = Some(opened.grant.rule());
            opened.stored.record.credential.pem().clone()
        }))
    }
}
