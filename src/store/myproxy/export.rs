//! Writing every credential as files that MyProxy serves.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{MetadataExt, lchown};
use std::path::{Path, PathBuf};

use nix::unistd::{geteuid, syncfs};

use super::entry::{self, Entry};
use super::marker::{Digest, FileState, Version, in_usual_order};
use super::report::{ExportReport, Finding};
use super::{BATCH, COMMIT_ATTEMPTS, contended, data, stem};
use crate::base::files::{self, AtPath, FileError};
use crate::base::progress::Progress;
use crate::base::text::Text;
use crate::protocol::CredentialId;
use crate::store::{Ban, Store, StoreError, Stored};

/// A private directory that holds no credential's files.
pub struct ExportDirectory(PathBuf);

impl ExportDirectory {
    /// MyProxy serves only from a directory of its own account's, so one that
    /// root creates goes to the owner of `storage`.
    pub fn prepare(path: &Path, storage: &Path) -> Result<Self, FileError> {
        let account = fs::metadata(storage).at(storage)?;
        if !path.try_exists().at(path)? {
            // Parents made here would be root's and private, and shut the account out.
            let parent = files::parent(path);
            fs::metadata(parent).at(parent)?;
            files::create_private_directory(path)?;
            if geteuid().is_root() {
                lchown(path, Some(account.uid()), Some(account.gid())).at(path)?;
            }
        }
        let directory = fs::metadata(path).at(path)?;
        let fault = if !entry::is_vacant(path)? {
            "it already holds credentials' files, which must not mix with these; name a new directory"
        } else if directory.mode() & 0o077 != 0 {
            "other accounts can reach it; run chmod 700 on it, or name a new directory"
        } else if directory.uid() != account.uid() {
            "it does not belong to the store's account; name a new directory"
        } else {
            return Ok(Self(path.into()));
        };
        Err(FileError::invalid(path, fault))
    }
}

struct Written<'a> {
    id: &'a CredentialId,
    stem: &'a Text,
    stamp: Digest,
    version: Version,
}

impl Store {
    pub async fn export(&self, target: &ExportDirectory) -> Result<ExportReport, StoreError> {
        let (path, mut report) = (target.0.as_path(), ExportReport::default());
        let directory = Digest::of_directory(path)?;
        self.each_document::<Ban>(|_| report.bans += 1).await?;
        let stems = self.assign_stems(&mut report).await?;
        let mut progress = Progress::new("Credentials written", Some(stems.len()));
        for batch in stems.chunks(BATCH) {
            let mut written = Vec::new();
            for (stem, id) in batch {
                progress.advance();
                let Some(Stored { record, .. }) = self.credential(id).await? else { continue };
                if let Some(ban) = self.ban_on(record.parties()).await? {
                    report.left_out.push(Finding::new(id, format!("\"{}\" is banned", ban.name)));
                    continue;
                }
                let data = match data::write(&record) {
                    Ok(data) => data,
                    Err(cause) => {
                        report.left_out.push(Finding::new(id, cause));
                        continue;
                    }
                };
                let entry = Entry { directory: path, stem };
                entry.write(&record, in_usual_order(&record.credential)?.pem(), &data)?;
                report.exported += 1;
                report.in_the_clear += usize::from(!record.credential.is_encrypted());
                report.hash_only.extend(record.passphrase_hash.as_ref().map(|_| id.clone()));
                let (stamp, version) = (entry.stamp(), Version::of(&record)?);
                written.push(Written { id, stem, stamp, version });
            }
            self.mark_written(directory, &written).await?;
        }
        File::open(path).and_then(|handle| syncfs(handle).map_err(io::Error::from)).at(path)?;
        Ok(report)
    }

    /// Credentials that share a stem are all left out: whichever was written,
    /// MyProxy would hand it to those who ask for the others.
    async fn assign_stems(
        &self,
        report: &mut ExportReport,
    ) -> Result<Vec<(Text, CredentialId)>, StoreError> {
        let mut ids = Vec::new();
        self.each_credential(None, |stored| match stored {
            Ok(stored) => ids.push(stored.record.id),
            Err(damage) => report.damaged.push(damage.to_string()),
        })
        .await?;
        ids.sort();
        let mut claims = BTreeMap::<Text, Vec<CredentialId>>::new();
        for id in ids {
            let stem = stem::of(&id).ok_or_else(|| StoreError::unavailable("MD5 is disabled"))?;
            claims.entry(stem).or_default().push(id);
        }
        let mut assigned = Vec::new();
        for (stem, ids) in claims {
            if let [only] = ids.as_slice() {
                assigned.push((stem, only.clone()));
            } else {
                let cause = format!("MyProxy files it and another credential both as {stem:?}");
                report.left_out.extend(ids.iter().map(|id| Finding::new(id, &cause)));
            }
        }
        Ok(assigned)
    }

    /// Lets a later import tell what changed in the files from what changed here.
    async fn mark_written(
        &self,
        directory: Digest,
        written: &[Written<'_>],
    ) -> Result<(), StoreError> {
        for _ in 0..COMMIT_ATTEMPTS {
            let mut changes = Vec::new();
            for &Written { id, stem, stamp, version } in written {
                let Some(mut marker) = self.marker(id).await? else { continue };
                marker.take(directory, stem);
                let stem = stem.as_bytes().into();
                marker.add(FileState { directory, stem, stamp, version, in_conflict: false });
                changes.push(self.marker_change(id, &marker)?);
            }
            if self.backend.commit(changes).await? {
                return Ok(());
            }
        }
        Err(contended())
    }
}
