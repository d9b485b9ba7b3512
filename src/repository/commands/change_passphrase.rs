//! CHANGE_PASSPHRASE: an owner who knows the old passphrase sets a new one.

use std::sync::Arc;

use crate::base::secret::Secret;
use crate::policy::{Owner, Rule};
use crate::protocol::CredentialId;
use crate::repository::checks::deposit::owned_by;
use crate::repository::checks::release::check_unlocked;
use crate::repository::step::command_actor;
use crate::repository::step::context::StepContext;
use crate::repository::{Claim, Refusal, Step};
use crate::store::Stored;

command_actor!(ChangePassphraseActor, ChangePassphrase);

pub struct Change {
    pub claim: Claim,
    pub new_passphrase: Secret,
}

impl Step for Change {
    type Actor = ChangePassphraseActor;
    type Output = ();

    fn credential(&self) -> Option<&CredentialId> {
        Some(&self.claim.id)
    }

    async fn run(self, context: &mut StepContext) -> Result<(), Refusal> {
        let Self { claim: Claim { id, passphrase }, new_passphrase } = self;
        let owner = Owner::of(&context.call.caller)?;
        let current = context.read(&id).await?;
        let stored = changeable_by(&owner, current.as_ref())?;
        let signer = context.passphrases().unlock(stored, &passphrase).await?;
        if context.site.config.policy.passphrase_needs_pam() {
            context.passphrases().check_password(&id.username, &passphrase).await?;
        }
        check_unlocked(&stored.record)?;
        // A missing field must not strip a key of its protection.
        if new_passphrase.is_empty() {
            return Err(Refusal::PassphraseTooShort);
        }
        context
            .deposits()
            .check_new_passphrase(&new_passphrase, &owner, &id, &stored.record.terms)
            .await?;

        let credential = context
            .repository
            .work
            .compute(move || signer.pack_for_storing(&new_passphrase))
            .await?;
        let changed =
            stored.record.clone().with_credential(Arc::new(credential.map_err(Refusal::internal)?));
        let unless_overtaken = |latest: Option<&Stored>| match latest {
            Some(latest) if latest.revision == stored.revision => Ok(Some(changed.clone())),
            _ => Err(Refusal::Busy("the credential has just changed")),
        };
        context.confirm_caller().await?;
        context.repository.store.update_credential(&id, unless_overtaken).await?;
        context.repository.key_cache.forget(&id);
        context.audit_fields.granted_by = Some(Rule::Ownership);
        Ok(())
    }
}

pub(in crate::repository) fn changeable_by<'a>(
    owner: &Owner,
    current: Option<&'a Stored>,
) -> Result<&'a Stored, Refusal> {
    let stored = owned_by(owner, current)?;
    // Otherwise whoever stole the owner's proxy could set one, and then use it.
    if !stored.record.has_passphrase() {
        return Err(Refusal::NoPassphraseToChange);
    }
    Ok(stored)
}
