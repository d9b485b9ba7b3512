//! Taking credentials from MyProxy's files, which are only ever read.
//!
//! Records and their markers are committed together, so an import can stop anywhere.

use std::collections::{HashMap, HashSet};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::entry::{self, Entry};
use super::import_summary::{self, ImportSummary};
use super::marker::{Digest, FileState, Marker, Version};
use super::report::{Finding, ImportReport, Unreadable, cautions};
use super::{BATCH, COMMIT_ATTEMPTS, contended};
use crate::base::text::Text;
use crate::protocol::CredentialId;
use crate::store::backend::Change;
use crate::store::tables::credentials::row_name;
use crate::store::{Record, Store, StoreError};

/// Keeps a batch of the largest files within a message of the admin socket.
const BATCH_BYTES: usize = 16 << 20;
const PROGRESS_EVERY: usize = 2 * BATCH;

const CONFLICT: &str = "the store holds another version, or destroyed this one, and that stands";

/// A credential as its files have it.
struct Found {
    stem: Text,
    stamp: Digest,
    record: Record,
    version: Version,
}

#[derive(Clone, Copy, PartialEq)]
enum ImportDecision {
    New,
    /// Only the files have changed since they and the store last agreed.
    Newer,
    Known,
    Conflict,
}

impl Store {
    /// `progress` hears now and then how many credentials are done, and of how many.
    pub async fn import(
        &self,
        path: &Path,
        progress: impl Fn(usize, usize),
    ) -> Result<ImportReport, StoreError> {
        let (stems, mut report) = (entry::stems(path)?, ImportReport::default());
        if stems.is_empty() {
            return Ok(report);
        }
        let directory = Digest::of_directory(path)?;
        let stamped = |stem| {
            let stamp = Entry { directory: path, stem: &stem }.stamp();
            (stem, stamp)
        };
        let mut files: Vec<_> = stems.into_iter().map(stamped).collect();
        let (listing, count) = (import_summary::listing(&files), files.len());

        let last = self.survey(directory).await?;
        let mut gone = Vec::new();
        if let Some(last) = last.as_ref().filter(|last| last.listing == listing) {
            let unsettled: HashSet<_> = last.unsettled.iter().map(Vec::as_slice).collect();
            files.retain(|(stem, _)| unsettled.contains(stem.as_bytes()));
        } else {
            let mut known = HashMap::new();
            self.each_file_state(directory, |id, seen| {
                let settled = Some(seen.stamp).filter(|_| !seen.in_conflict);
                known.insert(Text::from(seen.stem), (id.clone(), settled));
            })
            .await?;
            files.retain(|(stem, stamp)| {
                known.remove(stem).is_none_or(|(_, seen)| seen != Some(*stamp))
            });
            gone.extend(known.into_iter().map(|(stem, (id, _))| (id, stem)));
        }
        report.unchanged = count - files.len();

        self.import_files(path, directory, files, progress, &mut report).await?;
        gone.sort();
        for batch in gone.chunks(BATCH) {
            self.forget_files(directory, batch, &mut report).await?;
        }
        let unsettled = report.unsettled.iter().map(|stem| stem.as_bytes().into()).collect();
        let survey = ImportSummary { listing, unsettled };
        if last.as_ref() != Some(&survey) {
            self.keep_survey(directory, &survey).await?;
        }
        Ok(report)
    }

    async fn import_files(
        &self,
        path: &Path,
        directory: Digest,
        unread: Vec<(Text, Digest)>,
        progress: impl Fn(usize, usize),
        report: &mut ImportReport,
    ) -> Result<(), StoreError> {
        let (mut batch, mut ids, mut bytes, total) = (Vec::new(), HashSet::new(), 0, unread.len());
        for (done, (stem, stamp)) in unread.into_iter().enumerate() {
            if done % PROGRESS_EVERY == 0 && total > BATCH {
                progress(done, total);
            }
            let record = match (Entry { directory: path, stem: &stem }).read() {
                Ok(record) => record,
                Err(error) => {
                    let file = error.path.as_os_str().as_bytes().into();
                    report.unreadable.push(Unreadable { file, cause: error.cause.to_string() });
                    report.unsettled.push(stem);
                    continue;
                }
            };
            // Two stems can name one credential. The second must meet the first in the store.
            if batch.len() == BATCH || bytes > BATCH_BYTES || ids.contains(&record.id) {
                self.import_batch(directory, &batch, report).await?;
                (batch, ids, bytes) = Default::default();
            }
            ids.insert(record.id.clone());
            bytes += record.encode().map_err(StoreError::unavailable)?.len();
            batch.push(Found { stem, stamp, version: Version::of(&record)?, record });
        }
        self.import_batch(directory, &batch, report).await
    }

    async fn import_batch(
        &self,
        directory: Digest,
        batch: &[Found],
        report: &mut ImportReport,
    ) -> Result<(), StoreError> {
        for _ in 0..COMMIT_ATTEMPTS {
            let (mut changes, mut verdicts) = (Vec::new(), Vec::new());
            for found in batch {
                verdicts.push(self.plan(directory, found, &mut changes).await?);
            }
            if !changes.is_empty() && !self.backend.commit(changes).await? {
                continue;
            }
            for (Found { stem, record, .. }, verdict) in batch.iter().zip(verdicts) {
                match verdict {
                    ImportDecision::New => report.imported += 1,
                    ImportDecision::Newer => report.replaced.push(record.id.clone()),
                    ImportDecision::Known => report.unchanged += 1,
                    ImportDecision::Conflict => {
                        report.conflicts.push(Finding::new(&record.id, CONFLICT));
                        report.unsettled.push(stem.clone());
                    }
                }
                if matches!(verdict, ImportDecision::New | ImportDecision::Newer) {
                    report.cautions.extend(cautions(record));
                }
            }
            return Ok(());
        }
        Err(contended())
    }

    async fn plan(
        &self,
        directory: Digest,
        found: &Found,
        changes: &mut Vec<Change>,
    ) -> Result<ImportDecision, StoreError> {
        let id = &found.record.id;
        // A damaged row may stand for a newer credential, or for a destroyed one.
        let (stored, mut marker) = match (self.credential(id).await, self.marker(id).await?) {
            (Err(StoreError::Damaged(_)), _) | (_, None) => return Ok(ImportDecision::Conflict),
            (stored, Some(marker)) => (stored?, marker),
        };
        let before = marker.take(directory, &found.stem);
        let verdict = judge(found, stored.as_ref().map(|held| &held.record), &marker, before)?;
        marker.add(FileState {
            directory,
            stem: found.stem.as_bytes().into(),
            stamp: found.stamp,
            version: found.version,
            in_conflict: verdict == ImportDecision::Conflict,
        });
        changes.push(self.marker_change(id, &marker)?);
        if matches!(verdict, ImportDecision::New | ImportDecision::Newer) {
            let value = found.record.encode().map_err(StoreError::unavailable)?;
            let expected = stored.as_ref().map(|held| &held.revision);
            changes.push(self.change(&row_name(id), expected, Some(value.expose()))?);
            if let Some(old) = &stored {
                changes.extend(
                    self.shortcut_change(id, Some(&old.record), Some(&found.record)).await?,
                );
            }
        }
        Ok(verdict)
    }

    /// Files vanish when MyProxy destroys a credential, but also when an operator
    /// tidies up. So this removes no credential, and reports each once.
    async fn forget_files(
        &self,
        directory: Digest,
        gone: &[(CredentialId, Text)],
        report: &mut ImportReport,
    ) -> Result<(), StoreError> {
        let mut changes = Vec::new();
        for (id, stem) in gone {
            let Some(mut marker) = self.marker(id).await? else { continue };
            let was_taken = marker.take(directory, stem).is_some_and(|seen| !seen.in_conflict);
            if was_taken && self.read(&row_name(id)).await?.is_some() {
                report.missing.push(id.clone());
            }
            changes.push(self.marker_change(id, &marker)?);
        }
        // If another writer came between, a later import reports these again.
        self.backend.commit(changes).await.map(drop)
    }
}

/// `before` is what the same files held when they were last seen.
fn judge(
    found: &Found,
    stored: Option<&Record>,
    marker: &Marker,
    before: Option<FileState>,
) -> Result<ImportDecision, StoreError> {
    let held = stored.map(Version::of).transpose()?;
    let was_here = |seen: &Version| seen.certificate == found.version.certificate;
    Ok(match (stored, before) {
        _ if held == Some(found.version) => ImportDecision::Known,
        (_, Some(before)) if before.version == found.version => match before.in_conflict {
            true => ImportDecision::Conflict,
            false => ImportDecision::Known,
        },
        (_, None) if marker.versions.contains(&found.version) => ImportDecision::Known,
        // Another lock or passphrase does not make a destroyed credential a new one.
        (None, _) if marker.versions.iter().any(was_here) => ImportDecision::Conflict,
        (None, _) => ImportDecision::New,
        (Some(stored), Some(before))
            if held == Some(before.version) && found.record.uploaded >= stored.uploaded =>
        {
            ImportDecision::Newer
        }
        (Some(_), _) => ImportDecision::Conflict,
    })
}
