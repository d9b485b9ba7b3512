//! PUT: take a proxy by delegation. Its key is made here and never crosses the wire.

use super::store;
use crate::base::secret::Secret;
use crate::pki::keys::key::PrivateKey;
use crate::pki::{Chain, Signer};
use crate::protocol::{CredentialId, Terms};
use crate::repository::checks::deposit::Deposit;
use crate::repository::key_pool::FreshKey;
use crate::repository::step::command_actor;
use crate::repository::step::context::StepContext;
use crate::repository::{Refusal, Step};

command_actor!(PutActor, Put);

pub struct Prepare {
    pub id: CredentialId,
    pub terms: Terms,
    pub passphrase: Secret,
}

/// An upload that waits for the caller to certify its key.
pub struct Delegation {
    pub(in crate::repository) deposit: Deposit,
    pub(in crate::repository) key: PrivateKey,
    pub(in crate::repository) passphrase: Secret,
    /// DER.
    pub certificate_request: Vec<u8>,
}

impl Delegation {
    /// For a request that has been asked again, after the client was sent `earlier`'s key.
    pub fn with_key_of(self, earlier: Self) -> Self {
        Self { deposit: self.deposit, passphrase: self.passphrase, ..earlier }
    }
}

impl Step for Prepare {
    type Actor = PutActor;
    type Output = Delegation;

    fn credential(&self) -> Option<&CredentialId> {
        Some(&self.id)
    }

    async fn run(self, context: &mut StepContext) -> Result<Delegation, Refusal> {
        let Self { id, terms, passphrase } = self;
        let deposit = context.deposits().begin_deposit(id, terms).await?;
        context
            .deposits()
            .check_new_passphrase(&passphrase, &deposit.owner, &deposit.id, &deposit.terms)
            .await?;
        let (repository, bits) = (&context.repository, context.repository.fresh_keys.bits);
        let FreshKey { key, certificate_request } = match repository.fresh_keys.take() {
            Some(ready) => ready,
            None => repository
                .work
                .compute(move || FreshKey::generate(bits))
                .await?
                .map_err(Refusal::internal)?,
        };
        Ok(Delegation { deposit, key, passphrase, certificate_request })
    }
}

pub struct Complete {
    pub delegation: Delegation,
    pub chain: Chain,
}

impl Step for Complete {
    type Actor = PutActor;
    type Output = ();

    fn credential(&self) -> Option<&CredentialId> {
        Some(&self.delegation.deposit.id)
    }

    async fn run(self, context: &mut StepContext) -> Result<(), Refusal> {
        let Delegation { deposit, key, passphrase, .. } = self.delegation;
        let signer = Signer::new(self.chain, key).map_err(Refusal::UnusableUpload)?;
        context.deposits().check_upload(signer.chain()).await?;
        let credential =
            context.repository.work.compute(move || signer.pack_for_storing(&passphrase)).await?;
        store::save(context, deposit, credential.map_err(Refusal::internal)?).await
    }
}
