//! Reading every row of every table: to verify a store or a backup, and to take a backup.

use std::fs::File;
use std::path::Path;

use serde::Serialize;

use super::file::{BackupFile, Writer};
use crate::base::clock::Timestamp;
use crate::base::files::AtPath;
use crate::base::progress::Progress;
use crate::store::backend::Snapshot;
use crate::store::rows::{CLAIM_KEY, Row};
use crate::store::tables::Table;
use crate::store::{Record, SealKey, Store, StoreError};

/// A store that is damaged throughout must not fill the memory, or the screen.
const MAX_NAMED: usize = 1000;

/// What a pass over all rows found.
#[derive(Debug, Default, Serialize)]
pub struct Census {
    /// Of the key that the rows are sealed with.
    pub key_id: String,
    /// When the rows were as counted.
    pub time: Timestamp,
    pub rows: u64,
    /// Those that are not damaged.
    pub credentials: u64,
    pub damaged: u64,
    pub damaged_names: Vec<String>,
}

impl Census {
    pub(in crate::store) fn new(key: &SealKey, time: Timestamp) -> Self {
        Self { key_id: key.id().into(), time, ..Self::default() }
    }

    /// Says whether the row is sound.
    pub(in crate::store) fn count(&mut self, row: &Row) -> bool {
        self.rows += 1;
        match (&row.name, &row.value) {
            (Some(name), Some(_)) if name.table != Table::Credentials as u8 => {}
            (Some(_), Some(value)) if Record::decode(value.expose()).is_some() => {
                self.credentials += 1;
            }
            // It is sealed as if it lay elsewhere, and was checked when its store was opened.
            _ if row.key == CLAIM_KEY => {}
            _ => {
                self.damaged += 1;
                if self.damaged_names.len() < MAX_NAMED {
                    self.damaged_names.push(row.label());
                }
                return false;
            }
        }
        true
    }

    /// `each` sees every row as it is stored.
    async fn take(
        rows: &mut dyn Snapshot,
        key: &SealKey,
        time: Timestamp,
        mut each: impl FnMut(&[u8], &[u8]) -> Result<(), StoreError>,
    ) -> Result<Self, StoreError> {
        let mut progress = Progress::new("Records read", None);
        let mut census = Self::new(key, time);
        loop {
            let page = rows.next_page().await?;
            if page.is_empty() {
                return Ok(census);
            }
            for (row_key, sealed) in page {
                each(&row_key, &sealed)?;
                progress.advance();
                census.count(&Row::open(key, row_key, &sealed));
            }
        }
    }
}

impl Store {
    pub async fn verify(&self) -> Result<Census, StoreError> {
        let mut rows = self.backend.snapshot().await?;
        Census::take(&mut *rows, &self.seal, Timestamp::now(), |_, _| Ok(())).await
    }

    /// Writes the store as it is at one instant. A damaged row is copied as it is.
    pub async fn back_up(&self, file: &File, path: &Path) -> Result<Census, StoreError> {
        let (mut rows, now) = (self.backend.snapshot().await?, Timestamp::now());
        let mut writer = Writer::begin(file, &self.seal, now).at(path)?;
        let copy = |key: &[u8], sealed: &[u8]| Ok(writer.row(key, sealed).at(path)?);
        let census = Census::take(&mut *rows, &self.seal, now, copy).await?;
        writer.finish(&self.seal).at(path)?;
        Ok(census)
    }
}

impl BackupFile {
    pub async fn verify(&self, key: &SealKey) -> Result<Census, StoreError> {
        let mut reader = self.read(key)?;
        let taken = reader.taken;
        Census::take(&mut reader, key, taken, |_, _| Ok(())).await
    }
}
