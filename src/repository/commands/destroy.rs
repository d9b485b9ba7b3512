//! DESTROY: an owner removes a credential.

use crate::policy::Rule;
use crate::protocol::CredentialId;
use crate::repository::checks::deposit::owned_by;
use crate::repository::step::command_actor;
use crate::repository::step::context::StepContext;
use crate::repository::{Refusal, Step};
use crate::store::Stored;

command_actor!(DestroyActor, Destroy);

pub struct Destroy(pub CredentialId);

impl Step for Destroy {
    type Actor = DestroyActor;
    type Output = ();

    fn credential(&self) -> Option<&CredentialId> {
        Some(&self.0)
    }

    async fn run(self, context: &mut StepContext) -> Result<(), Refusal> {
        let Self(id) = self;
        let owner = context.deposits().admit_depositor(&id.username).await?;
        context.confirm_caller().await?;
        let remove = |current: Option<&Stored>| {
            context.call.hold(owned_by(&owner, current)?.record.memory()).map(|()| None)
        };
        context.repository.store.update_credential(&id, remove).await?;
        context.repository.key_cache.forget(&id);
        context.audit_fields.granted_by = Some(Rule::Ownership);
        Ok(())
    }
}
