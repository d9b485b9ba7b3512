//! Putting what an operator does into the audit trail.

use std::path::Path;

use nix::unistd::{User, getuid};

use crate::audit::{Audit, Durability, Entry};
use crate::base::files::{AtPath, FileError};

/// Who acts, and where that is recorded.
#[derive(Clone)]
pub struct Operator {
    pub audit: Audit,
    /// The start of each of their lines.
    pub signature: Entry,
}

impl Operator {
    /// The account that ran this command. Ask before root gives up its rights.
    pub fn at_the_shell(storage: &Path) -> Result<Self, FileError> {
        let account = User::from_uid(getuid()).ok().flatten();
        let account = account.map_or_else(|| getuid().to_string(), |account| account.name);
        let principal = match std::env::var("SUDO_USER") {
            Ok(person) => format!("ADMIN:{account} (sudo by {person})"),
            Err(_) => format!("ADMIN:{account}"),
        };
        Ok(Self {
            audit: Audit::start(storage).at(storage)?,
            signature: Entry::granted(principal, ""),
        })
    }

    pub fn entry(&self, command: &str) -> Entry {
        let Entry { principal, request, source, rule, .. } = self.signature.clone();
        Entry { request, source, rule, ..Entry::granted(principal, command) }
    }

    /// A change is not held up by a trail that cannot be written: a lock may be urgent.
    pub async fn did(&self, command: &str, describe: impl FnOnce(Entry) -> Entry) {
        self.audit.note(describe(self.entry(command)), Durability::Durable).await;
    }
}
