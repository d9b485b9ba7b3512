//! INFO: list the credentials that the caller owns under a username.

use crate::base::secret::Secret;
use crate::base::text::Text;
use crate::policy::{Owner, Rule, Wanted};
use crate::protocol::{CredentialId, CredentialInfo, Patterns};
use crate::repository::step::command_actor;
use crate::repository::step::context::StepContext;
use crate::repository::{Refusal, Step};
use crate::store::{Record, Stored};

command_actor!(InfoActor, Info);

/// With a name, only that credential is listed.
pub struct List(pub CredentialId);

impl Step for List {
    type Actor = InfoActor;
    /// The unnamed credential first. Never empty.
    type Output = Vec<CredentialInfo>;

    fn credential(&self) -> Option<&CredentialId> {
        Some(&self.0)
    }

    async fn run(self, context: &mut StepContext) -> Result<Self::Output, Refusal> {
        let Self(CredentialId { username, name }) = self;
        if context.call.caller.is_service() {
            return drawable(context, &username, name).await;
        }
        let nothing =
            || Refusal::NothingOwned(username.clone(), context.call.caller.principal().to_string());
        let owner = Owner::of(&context.call.caller).map_err(|_| nothing())?;

        let (mut owned, mut damage) = (Listing::new(context), None);
        let collect = |stored| match stored {
            Ok(Stored { record, .. }) if name.is_some() && record.id.name != name => {}
            Ok(Stored { record, .. }) if owner.is(&record.owner) => owned.add(record),
            Ok(_) => {}
            Err(error) => damage = Some(error),
        };
        context.repository.store.each_credential(Some(&username), collect).await?;
        let owned = owned.finish()?;
        match damage {
            // It may have been the caller's, and "none found" would hide the loss.
            Some(error) if owned.is_empty() => return Err(error.into()),
            Some(error) => tracing::error!("{error}"),
            None if owned.is_empty() => return Err(nothing()),
            None => {}
        }
        context.audit_fields.granted_by = Some(Rule::Ownership);
        Ok(owned)
    }
}

/// A service sees what it could draw, but not who else may.
async fn drawable(
    context: &mut StepContext,
    username: &Text,
    name: Option<Text>,
) -> Result<Vec<CredentialInfo>, Refusal> {
    context.call.caller.check_username(username)?;
    let (mut found, mut rule) = (Listing::new(context), None);
    let collect = |stored: Result<Stored, _>| {
        if let Ok(Stored { mut record, .. }) = stored
            && (name.is_none() || record.id.name == name)
            && let Ok(grant) = context.releases().grant(&record, Wanted::Proxy, &Secret::default())
        {
            rule = Some(grant.rule());
            record.terms.patterns = Patterns::default();
            found.add(record);
        }
    };
    context.repository.store.each_credential(Some(username), collect).await?;
    let found = found.finish()?;
    let nothing =
        || Refusal::NothingOwned(username.clone(), context.call.caller.principal().to_string());
    context.audit_fields.granted_by = Some(rule.ok_or_else(nothing)?);
    Ok(found)
}

/// Grows only while the caller has memory left for it.
struct Listing<'a> {
    context: &'a StepContext,
    entries: Result<Vec<CredentialInfo>, Refusal>,
}

impl<'a> Listing<'a> {
    fn new(context: &'a StepContext) -> Self {
        Self { context, entries: Ok(Vec::new()) }
    }

    fn add(&mut self, record: Record) {
        let Ok(entries) = &mut self.entries else { return };
        // Once here, and once as the reply.
        match self.context.call.hold(2 * record.text_bytes()) {
            Ok(()) => entries.push(describe(self.context, record)),
            Err(refusal) => self.entries = Err(refusal),
        }
    }

    fn finish(self) -> Result<Vec<CredentialInfo>, Refusal> {
        let mut entries = self.entries?;
        entries.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(entries)
    }
}

fn describe(context: &StepContext, record: Record) -> CredentialInfo {
    let chain = record.credential.chain();
    // Clients upload again when little time is left, which is the cure for revocation too.
    let end = context.site.trust.usable_until(chain, context.now);
    CredentialInfo {
        start: chain.not_before(),
        end,
        name: record.id.name,
        description: record.terms.description,
        owner: record.owner,
        patterns: record.terms.patterns,
        lock: record.lock,
    }
}
