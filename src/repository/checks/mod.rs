//! What several commands must check before they act.

pub(super) mod deposit;
pub(super) mod release;

use super::Refusal;
use super::step::call::Call;
use crate::protocol::CredentialId;
use crate::store::{Store, Stored};

/// For whoever is banned, and whatever would let somebody act as them.
pub(super) async fn refuse_banned(
    store: &Store,
    names: impl IntoIterator<Item = impl AsRef<[u8]>>,
) -> Result<(), Refusal> {
    store.ban_on(names).await?.map_or(Ok(()), |ban| Err(Refusal::Banned(ban)))
}

/// A record's size is its owner's choice, so it counts against the caller who has it read.
pub(super) async fn read(
    store: &Store,
    call: &Call,
    id: &CredentialId,
) -> Result<Option<Stored>, Refusal> {
    let stored = store.credential(id).await?;
    call.hold(stored.as_ref().map_or(0, |stored| stored.record.memory()))?;
    Ok(stored)
}
