//! STORE: keep a credential, key and all, exactly as its owner sends it.

use crate::base::secret::Secret;
use crate::pki::{Credential, PkiError};
use crate::policy::Rule;
use crate::protocol::{CredentialId, Terms};
use crate::repository::checks::deposit::Deposit;
use crate::repository::step::command_actor;
use crate::repository::step::context::StepContext;
use crate::repository::{Refusal, Step};

command_actor!(StoreActor, Store);

/// Room for the longest chain that we accept, with notes between its blocks.
const MAX_PEM_BYTES: usize = 256 * 1024;

pub struct Prepare {
    pub id: CredentialId,
    pub terms: Terms,
}

impl Step for Prepare {
    type Actor = StoreActor;
    type Output = Deposit;

    fn credential(&self) -> Option<&CredentialId> {
        Some(&self.id)
    }

    async fn run(self, context: &mut StepContext) -> Result<Deposit, Refusal> {
        context.deposits().begin_deposit(self.id, self.terms).await
    }
}

pub struct Complete {
    pub deposit: Deposit,
    pub pem: Secret,
}

impl Step for Complete {
    type Actor = StoreActor;
    type Output = ();

    fn credential(&self) -> Option<&CredentialId> {
        Some(&self.deposit.id)
    }

    async fn run(self, context: &mut StepContext) -> Result<(), Refusal> {
        if self.pem.len() > MAX_PEM_BYTES {
            return Err(Refusal::UnusableUpload(PkiError::malformed(
                "credential",
                "it is larger than 256 KiB",
            )));
        }
        let credential = Credential::from_pem(self.pem).map_err(Refusal::UnusableUpload)?;
        context.deposits().check_upload(credential.chain()).await?;
        // No passphrase is sent, so an encrypted key is matched to its chain
        // only when it is opened, which every use of it begins with.
        let checked =
            context.repository.work.compute(move || credential.check_key().map(|()| credential));
        let credential = checked.await?.map_err(Refusal::UnusableUpload)?;
        save(context, self.deposit, credential).await
    }
}

/// How PUT ends, too.
pub(super) async fn save(
    context: &mut StepContext,
    deposit: Deposit,
    credential: Credential,
) -> Result<(), Refusal> {
    context.deposits().admit_again(&deposit).await?;
    context.confirm_caller().await?;
    context.deposits().write(&deposit, credential).await?;
    context.repository.key_cache.forget(&deposit.id);
    context.audit_fields.granted_by = Some(Rule::AcceptedCredentials);
    Ok(())
}
