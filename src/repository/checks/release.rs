//! What GET and RETRIEVE share: deciding that a caller may use a stored
//! credential, and checking the proof that policy asks for.

use super::refuse_banned;
use crate::base::clock::Timestamp;
use crate::base::secret::Secret;
use crate::pki::{Signer, VerifiedChain};
use crate::policy::{Caller, Grant, Proof, Subject, Wanted};
use crate::protocol::{CredentialId, Patterns};
use crate::repository::passphrase::check::PassphraseCheck;
use crate::repository::{Refusal, Site};
use crate::store::{Record, Store, Stored};

/// The credential that a caller asks for, and the passphrase that it offers.
#[derive(Clone, Debug)]
pub struct Claim {
    pub id: CredentialId,
    pub passphrase: Secret,
}

pub enum Authorization<T> {
    Granted(T),
    /// Ask again once the caller has given this proof.
    ExchangeNeeded(Proof),
}

impl<T> Authorization<T> {
    pub fn map<U>(self, convert: impl FnOnce(T) -> U) -> Authorization<U> {
        match self {
            Self::Granted(granted) => Authorization::Granted(convert(granted)),
            Self::ExchangeNeeded(proof) => Authorization::ExchangeNeeded(proof),
        }
    }
}

/// A credential for which every check has passed.
pub struct Opened {
    pub stored: Stored,
    pub grant: Grant,
    pub signer: Signer,
    pub chain: VerifiedChain,
}

pub(in crate::repository) struct ReleaseCheck<'a> {
    pub store: &'a Store,
    pub site: &'a Site,
    pub caller: &'a Caller,
    pub now: Timestamp,
    pub passphrases: PassphraseCheck<'a>,
}

impl ReleaseCheck<'_> {
    /// Outsiders get the same refusal whether or not the credential exists.
    pub fn absence(&self, id: &CredentialId, wanted: Wanted) -> Refusal {
        match self.site.config.policy.screen(self.caller, wanted, &Patterns::default()) {
            Ok(()) => Refusal::NoSuchCredential(id.clone()),
            Err(denial) => denial.into(),
        }
    }

    pub fn grant(
        &self,
        record: &Record,
        wanted: Wanted,
        passphrase: &Secret,
    ) -> Result<Grant, Refusal> {
        let chain = record.credential.chain();
        let subject = Subject {
            id: &record.id,
            identity: chain.identity(),
            end_entity: chain.end_entity(),
            patterns: &record.terms.patterns,
            has_passphrase: record.has_passphrase(),
            is_limited: chain.is_limited(),
            max_lifetime: record.terms.lifetime,
        };
        Ok(self.site.config.policy.release(
            self.caller,
            wanted,
            &subject,
            !passphrase.is_empty(),
        )?)
    }

    /// Policy comes first, so that only those it admits can try a passphrase,
    /// and the credential's state last, so that only they learn it.
    pub async fn open(
        &self,
        stored: Stored,
        wanted: Wanted,
        passphrase: &Secret,
    ) -> Result<Authorization<Opened>, Refusal> {
        let grant = self.grant(&stored.record, wanted, passphrase)?;
        let needs_password = match grant.proof() {
            proof @ (Proof::Challenge | Proof::Sasl | Proof::ChallengeOrSasl) => {
                return Ok(Authorization::ExchangeNeeded(proof));
            }
            Proof::Password | Proof::PassphraseAndPassword => true,
            Proof::Passphrase | Proof::Nothing => false,
        };
        let signer = self.passphrases.unlock(&stored, passphrase).await?;
        if needs_password {
            self.passphrases.check_password(&stored.record.id.username, passphrase).await?;
        }
        let chain = self.check_usable(&stored.record).await?;
        Ok(Authorization::Granted(Opened { stored, grant, signer, chain }))
    }

    pub async fn check_usable(&self, record: &Record) -> Result<VerifiedChain, Refusal> {
        let check = async {
            refuse_banned(self.store, record.parties()).await?;
            check_unlocked(record)?;
            self.site
                .verify(record.credential.chain(), self.now)
                .await
                .map_err(Refusal::UntrustedStored)
        };
        check.await.inspect_err(|_| self.passphrases.key_cache.forget(&record.id))
    }
}

pub fn check_unlocked(record: &Record) -> Result<(), Refusal> {
    record.lock.clone().map_or(Ok(()), |message| Err(Refusal::Locked(message)))
}
