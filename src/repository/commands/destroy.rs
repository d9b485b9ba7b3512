//! DESTROY: an owner removes a credential.

use crate::policy::Rule;
use crate::protocol::CredentialId;
use crate::repository::checks::deposit::owned_by;
use crate::repository::step::{Job, command_actor};
use crate::repository::{Refusal, Step};
use crate::store::Stored;

command_actor!(DestroyActor, Destroy, destroy);

pub struct Destroy(pub CredentialId);

impl Step for Destroy {
    type Actor = DestroyActor;
    type Output = ();

    fn credential(&self) -> Option<&CredentialId> {
        Some(&self.0)
    }

    async fn run(self, job: &mut Job) -> Result<(), Refusal> {
        let Self(id) = self;
        let owner = job.admit_depositor(&id.username).await?;
        job.confirm_caller().await?;
        let remove = |current: Option<&Stored>| {
            job.call.hold(owned_by(&owner, current)?.record.memory()).map(|()| None)
        };
        job.repository.store.update_credential(&id, remove).await?;
        job.repository.unlocked.forget(&id);
        job.trail.granted_by = Some(Rule::Ownership);
        Ok(())
    }
}
