//! RETRIEVE: hand out a stored credential itself, as encrypted as it is stored.

use crate::base::secret::Secret;
use crate::policy::Wanted;
use crate::protocol::CredentialId;
use crate::repository::step::command_actor;
use crate::repository::step::context::StepContext;
use crate::repository::{Authorization, Claim, Refusal, Step};

command_actor!(RetrieveActor, Retrieve);

pub struct Export(pub Claim);

impl Step for Export {
    type Actor = RetrieveActor;
    /// PEM text.
    type Output = Authorization<Secret>;

    fn credential(&self) -> Option<&CredentialId> {
        Some(&self.0.id)
    }

    async fn run(self, context: &mut StepContext) -> Result<Self::Output, Refusal> {
        let Self(Claim { id, passphrase }) = self;
        let stored =
            context.read(&id).await?.ok_or_else(|| context.releases().absence(&id, Wanted::Key))?;
        let opened = match context.releases().open(stored, Wanted::Key, &passphrase).await? {
            Authorization::Granted(opened) => opened,
            Authorization::ExchangeNeeded(proof) => {
                return Ok(Authorization::ExchangeNeeded(proof));
            }
        };
        let (record, signer) = (&opened.stored.record, opened.signer);
        // A key that has a passphrase leaves under it, even if only a hash guarded it here.
        let pem = if record.passphrase_hash.is_some() {
            let packed = context.repository.work.compute(move || signer.pack(&passphrase)).await?;
            packed.map_err(Refusal::internal)?.pem().clone()
        } else {
            record.credential.pem().clone()
        };
        // Opening the key may have meant a long wait.
        context.site = context.repository.site();
        context.confirm_caller().await?;
        context.releases().check_usable(record).await?;
        let current = context.repository.store.reread(&opened.stored).await?;
        if current.is_none_or(|current| current.revision != opened.stored.revision) {
            return Err(Refusal::Busy("the credential has just changed"));
        }
        context.audit_fields.granted_by = Some(opened.grant.rule());
        Ok(Authorization::Granted(pem))
    }
}
