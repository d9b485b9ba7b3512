//! Bans: one document for each name.
//!
//! None is ever cached, so a ban holds on every server from the next request.

use std::collections::BTreeSet;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::base::clock::Timestamp;
use crate::base::text::Text;
use crate::policy::BanKey;
use crate::store::{Document, Record, Store, StoreError};

/// These field names are stored, and are what `--json` prints.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Ban {
    pub name: String,
    pub message: Text,
    pub since: Timestamp,
    /// The admin's principal.
    pub by: String,
}

impl Ban {
    pub const USUAL_MESSAGE: &str = "Ask the server's administrator.";
    /// For the audit trail and `explain`.
    pub const RULE: &str = "a ban";
}

impl Document for Ban {
    const KIND: &'static str = "ban";
}

/// As callers are told.
impl fmt::Display for Ban {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\" is banned from this server.", self.name)?;
        self.message.lines().try_for_each(|line| write!(f, "\n{line}"))
    }
}

impl Record {
    /// Whose ban keeps it from being released: its owner's, or that of whom it certifies.
    pub fn parties(&self) -> [&[u8]; 3] {
        let chain = self.credential.chain();
        let [identity, end_entity] =
            [chain.identity(), chain.end_entity()].map(|name| name.as_str());
        [self.owner.as_bytes(), identity.as_bytes(), end_entity.as_bytes()]
    }
}

impl Store {
    /// A ban that covers one of `names`. One that cannot be read is an error, and never absent.
    pub async fn ban_on(
        &self,
        names: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<Option<Ban>, StoreError> {
        let keys: BTreeSet<_> =
            names.into_iter().flat_map(|name| BanKey::covering(name.as_ref())).collect();
        for key in keys {
            if let Some(ban) = self.document(key).await? {
                return Ok(Some(ban));
            }
        }
        Ok(None)
    }
}
