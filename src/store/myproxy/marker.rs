//! What the store remembers of a credential that has been in MyProxy's files.
//!
//! A marker outlives its credential, which is why files cannot bring that back.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};

use crate::base::clock::Timestamp;
use crate::base::files::{AtPath, FileError};
use crate::base::text::Text;
use crate::pki::Credential;
use crate::protocol::CredentialId;
use crate::store::backend::Change;
use crate::store::rows::Row;
use crate::store::seal::RowName;
use crate::store::tables::Table;
use crate::store::tables::credentials::row_name;
use crate::store::{Record, Revision, Store, StoreError};

/// Nightly exports must not make every marker grow.
const MAX_FILE_STATES: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Digest([u8; 32]);

impl Digest {
    pub fn of(bytes: &[u8]) -> Self {
        Self(Sha256::digest(bytes).into())
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// Follows a directory through a rename, and tells it from a later one of the same name.
    pub fn of_directory(path: &Path) -> Result<Self, FileError> {
        let directory = fs::metadata(path).at(path)?;
        let born = directory.created().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        let parts = [directory.ino().into(), born.unwrap_or_default().as_nanos()];
        Ok(Self::of(parts.map(u128::to_be_bytes).as_flattened()))
    }
}

/// One state of a credential, the same whether it is read from files or from the store.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Version {
    pub certificate: Digest,
    whole: Digest,
}

impl Version {
    pub fn of(record: &Record) -> Result<Self, StoreError> {
        let credential = Arc::new(in_usual_order(&record.credential)?);
        let certificate = Digest::of(credential.chain().leaf().der());
        let timeless = Record { uploaded: Timestamp(0), credential, ..record.clone() };
        let whole = Digest::of(timeless.encode().map_err(StoreError::unavailable)?.expose());
        Ok(Self { certificate, whole })
    }
}

/// Certificate, key, rest of the chain: MyProxy reads no other order.
pub(super) fn in_usual_order(credential: &Credential) -> Result<Credential, StoreError> {
    Credential::assemble(credential.chain(), credential.pem().expose())
        .map_err(StoreError::unavailable)
}

/// A credential's files in one directory, as they were when last read or written.
#[derive(Serialize, Deserialize)]
pub(super) struct FileState {
    pub directory: Digest,
    pub stem: Vec<u8>,
    pub stamp: Digest,
    pub version: Version,
    /// They were not taken, and are reported for as long as they lie there.
    pub in_conflict: bool,
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Marker {
    pub versions: Vec<Version>,
    /// The latest is last.
    pub file_states: Vec<FileState>,
    #[serde(skip)]
    revision: Option<Revision>,
}

impl Marker {
    /// Removes and returns what is known of these files.
    pub fn take(&mut self, directory: Digest, stem: &Text) -> Option<FileState> {
        let is_it = |seen: &FileState| seen.directory == directory && seen.stem == stem.as_bytes();
        self.file_states.iter().position(is_it).map(|index| self.file_states.remove(index))
    }

    pub fn add(&mut self, file_state: FileState) {
        if !self.versions.contains(&file_state.version) {
            self.versions.push(file_state.version);
        }
        if self.file_states.len() >= MAX_FILE_STATES {
            self.file_states.remove(0);
        }
        self.file_states.push(file_state);
    }

    fn decode(row: &Row) -> Option<Self> {
        let marker = postcard::from_bytes(row.value.as_ref()?.expose()).ok()?;
        Some(Self { revision: Some(row.revision.clone()), ..marker })
    }
}

impl Store {
    /// An empty marker where there is none yet, and `None` for a damaged one.
    pub(super) async fn marker(&self, id: &CredentialId) -> Result<Option<Marker>, StoreError> {
        let row = self.read(&marker_name(id)).await?;
        Ok(row.map_or(Some(Marker::default()), |row| Marker::decode(&row)))
    }

    pub(super) async fn each_file_state(
        &self,
        directory: Digest,
        mut request: impl FnMut(&CredentialId, FileState),
    ) -> Result<(), StoreError> {
        let visit_row = |row: Row| {
            if let (Some(marker), Some(name)) = (Marker::decode(&row), row.name) {
                let id = CredentialId::new(name.group, Some(name.member.into()));
                let here =
                    marker.file_states.into_iter().filter(|seen| seen.directory == directory);
                here.for_each(|file_state| request(&id, file_state));
            }
        };
        self.scan(vec![Table::Markers as u8], visit_row).await
    }

    pub(super) fn marker_change(
        &self,
        id: &CredentialId,
        marker: &Marker,
    ) -> Result<Change, StoreError> {
        let value = postcard::to_stdvec(marker).map_err(StoreError::unavailable)?;
        self.change(&marker_name(id), marker.revision.as_ref(), Some(&value))
    }
}

fn marker_name(id: &CredentialId) -> RowName {
    RowName { table: Table::Markers as u8, ..row_name(id) }
}
