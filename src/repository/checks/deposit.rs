//! What the commands that write share: who may, what may be written, and the write.

use super::read;
use crate::base::callout;
use crate::base::clock::Timestamp;
use crate::base::secret::Secret;
use crate::base::text::Text;
use crate::config::MapFile;
use crate::pki::{Chain, Credential};
use crate::policy::{Owner, Pattern};
use crate::protocol::{self, CredentialId, Terms};
use crate::repository::compute_pool::off_thread;
use crate::repository::step::call::Call;
use crate::repository::{Refusal, Site};
use crate::store::{Record, Store, Stored};

const MIN_PASSPHRASE: usize = 6;
/// Keeps a reply to INFO within a few megabytes.
pub(super) const MAX_CREDENTIALS_PER_OWNER: usize = 1000;

/// Leave to upload one credential.
pub struct Deposit {
    pub(in crate::repository) owner: Owner,
    pub(in crate::repository) id: CredentialId,
    pub(in crate::repository) terms: Terms,
}

pub(in crate::repository) struct DepositCheck<'a> {
    pub store: &'a Store,
    pub site: &'a Site,
    pub call: &'a Call,
    pub now: Timestamp,
}

impl DepositCheck<'_> {
    /// `accepted_credentials`, and then the map of names to usernames.
    pub async fn admit_depositor(&self, username: &Text) -> Result<Owner, Refusal> {
        let config = &self.site.config;
        let owner = config.policy.admit_depositor(&self.call.caller)?;
        let is_mapped = if let Some(program) = &config.accepted_credentials_mapapp {
            let arguments = [owner.name().as_str().as_bytes(), username.as_bytes()];
            callout::run(program, &arguments, b"", config.limits.callout_timeout).await?.succeeded
        } else if let Some(path) = config.accepted_credentials_mapfile.clone() {
            off_thread(move || MapFile::load(&path))
                .await??
                .names_of(username)
                .any(|name| owner.name().is_mapped_as(name.as_bytes()))
        } else {
            true
        };
        if is_mapped {
            Ok(owner)
        } else {
            Err(Refusal::Unmapped(owner.name().clone(), username.clone()))
        }
    }

    /// Everything that can be refused before the client sends its credential.
    pub async fn begin_deposit(&self, id: CredentialId, terms: Terms) -> Result<Deposit, Refusal> {
        protocol::check_listable(&id, &terms)?;
        let owner = self.admit_depositor(&id.username).await?;
        for (field, pattern) in terms.patterns.fields() {
            Pattern::new(pattern).map_err(|error| Refusal::BadPattern(field, error))?;
        }
        let deposit = Deposit { owner, id, terms };
        let current = read(self.store, self.call, &deposit.id).await?;
        deposit.check_free(current.as_ref())?;
        if current.is_none() {
            self.check_room(&deposit).await?;
        }
        Ok(deposit)
    }

    async fn check_room(&self, deposit: &Deposit) -> Result<(), Refusal> {
        let mut owned = 0;
        let count = |stored: Result<Stored, _>| {
            owned += usize::from(stored.is_ok_and(|stored| deposit.owner.is(&stored.record.owner)));
        };
        self.store.each_credential(Some(&deposit.id.username), count).await?;
        if owned < MAX_CREDENTIALS_PER_OWNER {
            Ok(())
        } else {
            Err(Refusal::TooManyCredentials(MAX_CREDENTIALS_PER_OWNER))
        }
    }

    /// An empty passphrase is none at all, which only the site's program may object to.
    pub async fn check_new_passphrase(
        &self,
        passphrase: &Secret,
        owner: &Owner,
        id: &CredentialId,
        terms: &Terms,
    ) -> Result<(), Refusal> {
        if (1..MIN_PASSPHRASE).contains(&passphrase.len()) {
            return Err(Refusal::PassphraseTooShort);
        }
        let Some(program) = &self.site.config.passphrase_policy_program else {
            return Ok(());
        };
        let [name, retrievers, renewers] =
            [&id.name, &terms.patterns.retrievers, &terms.patterns.renewers]
                .map(|optional| optional.as_ref().map_or(&[][..], Text::as_bytes));
        let arguments =
            [id.username.as_bytes(), owner.name().as_str().as_bytes(), name, retrievers, renewers];
        let mut input = passphrase.clone();
        input.push(b"\n");
        let verdict = callout::run(
            program,
            &arguments,
            input.expose(),
            self.site.config.limits.callout_timeout,
        )
        .await?;
        if verdict.succeeded {
            return Ok(());
        }
        Err(Refusal::PassphraseRejected(
            [verdict.stdout.as_bytes(), verdict.stderr.as_bytes()].concat().into(),
        ))
    }

    pub async fn check_upload(&self, chain: &Chain) -> Result<(), Refusal> {
        let verified = self.site.verify(chain, self.now).await.map_err(Refusal::UntrustedUpload)?;
        Ok(self.site.config.policy.check_stored_lifetime(verified.expires(), self.now)?)
    }

    /// The client chose how long to wait since [`DepositCheck::begin_deposit`].
    pub async fn admit_again(&self, deposit: &Deposit) -> Result<(), Refusal> {
        // A program is asked once for each request, as in MyProxy. A file is cheap to read again.
        match self.site.config.accepted_credentials_mapapp {
            Some(_) => self.site.config.policy.admit_depositor(&self.call.caller)?,
            None => self.admit_depositor(&deposit.id.username).await?,
        };
        Ok(())
    }

    /// As in MyProxy, a lock ends with the credential that it was put on.
    pub async fn write(&self, deposit: &Deposit, credential: Credential) -> Result<(), Refusal> {
        let owner = deposit.owner.name().as_str().into();
        let record =
            Record::new(deposit.id.clone(), owner, deposit.terms.clone(), credential, self.now);
        let write =
            |current: Option<&Stored>| deposit.check_free(current).map(|()| Some(record.clone()));
        self.store.update_credential(&deposit.id, write).await.map(drop)
    }
}

impl Deposit {
    /// Ownership outlives expiry, so that nobody can take over a lapsed name.
    fn check_free(&self, current: Option<&Stored>) -> Result<(), Refusal> {
        match current {
            Some(current) if !self.owner.is(&current.record.owner) => {
                Err(Refusal::Taken(self.id.clone(), self.owner.name().clone()))
            }
            _ => Ok(()),
        }
    }
}

pub fn owned_by<'a>(owner: &Owner, current: Option<&'a Stored>) -> Result<&'a Stored, Refusal> {
    let current = current.ok_or(Refusal::NothingToChange)?;
    if owner.is(&current.record.owner) {
        Ok(current)
    } else {
        Err(Refusal::NotOwner(owner.name().clone()))
    }
}
