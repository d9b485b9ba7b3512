//! What an import or an export has to say. The field names are what `--json` prints.

use std::path::Path;

use serde::Serialize;

use crate::base::text::Text;
use crate::pki::keys::key;
use crate::policy::{Pattern, Principal};
use crate::protocol::{self, CredentialId};
use crate::store::Record;

/// Removing most of the originals makes all of those missing at once.
const MAX_MISSING_LOGGED: usize = 100;

#[derive(Serialize)]
pub struct Finding {
    #[serde(flatten)]
    id: CredentialId,
    cause: String,
}

impl Finding {
    pub(super) fn new(id: &CredentialId, cause: impl ToString) -> Self {
        Self { id: id.clone(), cause: cause.to_string() }
    }

    fn line(&self, what: &str) -> String {
        format!("{what} {}: {}", self.id, self.cause)
    }
}

#[derive(Serialize)]
pub(super) struct Unreadable {
    pub file: Text,
    pub cause: String,
}

#[derive(Default, Serialize)]
pub struct ImportReport {
    pub(super) imported: usize,
    pub(super) unchanged: usize,
    pub(super) replaced: Vec<CredentialId>,
    pub(super) conflicts: Vec<Finding>,
    pub(super) unreadable: Vec<Unreadable>,
    pub(super) cautions: Vec<Finding>,
    pub(super) missing: Vec<CredentialId>,
    /// The stems of the conflicts and of the unreadable.
    #[serde(skip)]
    pub(super) unsettled: Vec<Text>,
}

impl ImportReport {
    pub fn is_complete(&self) -> bool {
        self.unreadable.is_empty() && self.conflicts.is_empty()
    }

    pub fn warnings(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for Unreadable { file, cause } in &self.unreadable {
            lines.push(format!("could not import {file}: {}", Text::from(cause.as_str())));
        }
        lines.extend(self.conflicts.iter().map(|found| found.line("did not import")));
        lines.extend(self.cautions.iter().map(|found| found.line("imported")));
        lines.extend(self.replaced.iter().map(|id| format!("replaced {id}: its files changed")));
        lines.extend(self.missing.iter().take(MAX_MISSING_LOGGED).map(|id| {
            format!("kept {id}, whose files are gone: if MyProxy destroyed it, remove it here too")
        }));
        if self.missing.len() > MAX_MISSING_LOGGED {
            lines.push(format!("the files of {} credentials in all are gone", self.missing.len()));
        }
        lines
    }

    pub fn summary(&self, directory: &Path) -> String {
        format!(
            "MyProxy's files in {}: {} imported, {} replaced, {} seen before, {} in conflict, \
             {} unreadable. They are untouched, and {}can be removed once the seal key is backed up.",
            directory.display(),
            self.imported,
            self.replaced.len(),
            self.unchanged,
            self.conflicts.len(),
            self.unreadable.len(),
            if self.is_complete() { "" } else { "all but those in conflict or unreadable " },
        )
    }

    /// For an import that nobody asked for.
    pub fn log(&self, directory: &Path) {
        self.warnings().iter().for_each(|line| tracing::warn!("{line}"));
        if self.imported > 0 || !self.replaced.is_empty() {
            tracing::warn!("{}", self.summary(directory));
        } else if self.unchanged > 0 {
            tracing::info!("{}", self.summary(directory));
        }
    }
}

/// How an imported credential will serve less well than its owner expects.
pub(super) fn cautions(record: &Record) -> impl Iterator<Item = Finding> {
    let mut causes = Vec::new();
    for (field, pattern) in record.terms.patterns.fields() {
        if let Err(error) = Pattern::new(pattern) {
            causes.push(format!("its {field} pattern admits nobody, because {error}"));
        }
    }
    if record.owner == Principal::Anonymous.to_string().into() {
        causes.push("its owner is anonymous, so only an administrator can change it".into());
    }
    if record.owner.as_bytes().last().is_some_and(u8::is_ascii_whitespace) {
        causes.push("its OWNER ends in a space or CR, so its owner may not be recognised".into());
    }
    causes.extend(record.passphrase_hash.as_ref().map(|hash| match hash.is_well_formed() {
        true => "only a weak crypt hash guards its key; its passphrase should be changed".into(),
        false => "its PASSPHRASE hash cannot be checked, so no passphrase opens it".into(),
    }));
    let leaf = record.credential.chain().leaf();
    if let Err(error) = leaf.public_key().and_then(|public| key::check_strength(&public)) {
        causes.push(format!("it will be refused: {error}"));
    }
    if let Err(error) = protocol::check_listable(&record.id, &record.terms) {
        causes.push(format!("clients may not be able to list it: {error}"));
    }
    causes.into_iter().map(|cause| Finding::new(&record.id, cause))
}

#[derive(Default, Serialize)]
pub struct ExportReport {
    pub(super) exported: usize,
    pub(super) in_the_clear: usize,
    pub(super) bans: usize,
    pub(super) hash_only: Vec<CredentialId>,
    pub(super) left_out: Vec<Finding>,
    pub(super) damaged: Vec<String>,
}

impl ExportReport {
    pub fn is_complete(&self) -> bool {
        self.left_out.is_empty() && self.damaged.is_empty()
    }

    pub fn warnings(&self) -> Vec<String> {
        let left_out = self.left_out.iter().map(|found| found.line("left out"));
        let hash_only = self.hash_only.iter().map(|id| {
            format!("exported {id} with its crypt hash, which MyProxy 6 does not always ask for")
        });
        let bans = (self.bans > 0).then(|| {
            format!("MyProxy has no bans, and will let in whoever is banned here ({})", self.bans)
        });
        left_out.chain(hash_only).chain(self.damaged.iter().cloned()).chain(bans).collect()
    }

    pub fn summary(&self, directory: &Path) -> String {
        format!(
            "{}: {} exported, {} left out. Nothing there is sealed: keys that no passphrase \
             encrypts ({} of them) are in the clear.",
            directory.display(),
            self.exported,
            self.left_out.len() + self.damaged.len(),
            self.in_the_clear,
        )
    }
}
