//! Moving credentials from and to MyProxy's files.

use std::fs;
use std::path::Path;

use super::open::become_owner_of;
use super::{Absent, Admin, AdminError, Location};
use crate::audit::Durability;
use crate::base::files::FileError;
use crate::store::{ExportDirectory, ExportReport, ImportReport, holds_myproxy_files};

impl Admin {
    pub async fn import(location: &Location, source: &Path) -> Result<ImportReport, AdminError> {
        if !holds_myproxy_files(source)? {
            return Err(FileError::invalid(source, "no .data or .creds files are there").into());
        }
        // Opening would import the store's own directory first, and leave nothing to report.
        let admin = if fs::canonicalize(source).ok() == fs::canonicalize(location.storage()).ok() {
            Self::reach(location, Absent::Create).await?.0
        } else {
            Self::open(location, Absent::Create).await?
        };
        let report = admin.import_from(source).await?;
        admin.operator.did("IMPORT", |entry| entry.with_detail(report.summary(source))).await;
        Ok(report)
    }

    pub(super) async fn import_from(&self, source: &Path) -> Result<ImportReport, AdminError> {
        let progress = |done, total| tracing::warn!("importing: {done} of {total} credentials");
        Ok(self.store.import(source, progress).await?)
    }

    pub async fn export(location: &Location, target: &Path) -> Result<ExportReport, AdminError> {
        // First, because root may be the only one who can create it.
        let directory = ExportDirectory::prepare(target, &location.storage())?;
        let admin = Self::open(location, Absent::Fail).await?;
        become_owner_of(&location.storage())?;
        let entry = admin.operator.entry("EXPORT").with_detail(target.display());
        admin.operator.audit.append(entry, Durability::Durable).await?;
        Ok(admin.store.export(&directory).await?)
    }
}
