//! Building a fresh database in place of the present one: from a backup, or under a new key.

use super::file::BackupFile;
use crate::base::clock::Timestamp;
use crate::base::files::FileError;
use crate::base::progress::Progress;
use crate::store::backend::{DatabaseLocation, Page, Replacement, Snapshot};
use crate::store::rows::{self, CLAIM_KEY, Row};
use crate::store::{Census, SealKey, StorageDirectory, Store, StoreError};

/// What may be lost. Nothing, unless the operator says so.
#[derive(Clone, Copy, Default)]
pub struct Discard {
    pub damaged_rows: bool,
    pub present_store: bool,
}

impl StorageDirectory {
    /// `sealed_with` is the backup's key, if that is not the store's.
    pub async fn restore(
        &self,
        backup: &BackupFile,
        sealed_with: Option<&SealKey>,
        discard: Discard,
    ) -> Result<Census, StoreError> {
        let key = SealKey::load(self.key_file())?;
        let sealed_with = sealed_with.unwrap_or(&key);
        let checked = tolerate(backup.verify(sealed_with).await?, discard)?;

        let location = self.location().await?;
        let key_ids = location.key_ids().await?;
        let key = self.settle_key(&key_ids)?;
        if !discard.present_store && !is_vacant(&*location, &key_ids, &key).await? {
            return Err(StoreError::Occupied(self.path().into()));
        }
        let mut replacement = location.replace(key.id()).await?;
        // The reader checks the file again, so one that has changed meanwhile is not installed.
        let mut rows = backup.read(sealed_with)?;
        let census = reseal(&mut rows, sealed_with, &key, &mut *replacement).await?;
        let census = tolerate(Census { time: checked.time, ..census }, discard)?;
        replacement.install().await?;
        self.forget_postgresql()?;
        Ok(census)
    }

    /// The new key is on the disk before any row depends on it, and takes the
    /// old one's place once the database has. [`Self::settle_key`] finishes that after a kill.
    pub async fn rotate_key(&self, discard: Discard) -> Result<Census, StoreError> {
        let location = self.location().await?;
        let old = self.open_in(&*location).await?;
        if location.key_ids().await?.iter().filter(|id| SealKey::is_id(id)).count() > 1 {
            let cause = "it holds a database of another key too; move that away first";
            return Err(FileError::invalid(self.path(), cause).into());
        }
        let key = self.create_next_key()?;
        let census = match refill(&*location, old, &key, discard).await {
            Ok((census, replacement)) => replacement.install().await.map(|()| census)?,
            Err(error) => return self.remove_next_key().and(Err(error)),
        };
        self.promote_next_key()?;
        Ok(census)
    }
}

async fn refill(
    location: &dyn DatabaseLocation,
    old: Store,
    key: &SealKey,
    discard: Discard,
) -> Result<(Census, Box<dyn Replacement>), StoreError> {
    // In this order, so that no write can come after the snapshot.
    let mut replacement = location.replace(key.id()).await?;
    let mut rows = old.backend.snapshot().await?;
    let census = reseal(&mut *rows, &old.seal, key, &mut *replacement).await?;
    Ok((tolerate(census, discard)?, replacement))
}

/// Copies each row that opens, whatever its table.
async fn reseal(
    rows: &mut dyn Snapshot,
    from: &SealKey,
    to: &SealKey,
    target: &mut dyn Replacement,
) -> Result<Census, StoreError> {
    let mut progress = Progress::new("Records sealed", None);
    let mut census = Census::new(to, Timestamp::now());
    target.add(vec![(CLAIM_KEY.into(), rows::claim(to)?)]).await?;
    loop {
        let (page, mut resealed) = (rows.next_page().await?, Page::new());
        if page.is_empty() {
            return Ok(census);
        }
        for (key, sealed) in page {
            let row = Row::open(from, key, &sealed);
            progress.advance();
            if census.count(&row)
                && row.key != CLAIM_KEY
                && let (Some(name), Some(value)) = (row.name, row.value)
            {
                resealed.push((to.row_key(&name), to.seal(&name, value.expose())?));
            }
        }
        target.add(resealed).await?;
    }
}

fn tolerate(census: Census, discard: Discard) -> Result<Census, StoreError> {
    match census.damaged_names.first() {
        Some(first) if !discard.damaged_rows => {
            Err(StoreError::WouldLose { count: census.damaged, first: first.clone() })
        }
        _ => Ok(census),
    }
}

/// A server's first start leaves a database with nothing in it but the claim.
async fn is_vacant(
    location: &dyn DatabaseLocation,
    key_ids: &[String],
    key: &SealKey,
) -> Result<bool, StoreError> {
    Ok(match key_ids {
        [] => true,
        [id] if id == key.id() => match location.open(id).await {
            Err(StoreError::DamagedFile(_) | StoreError::LostWrites(_)) => false,
            opened => opened?.scan(Vec::new(), CLAIM_KEY.into(), 1).await?.is_empty(),
        },
        _ => false,
    })
}
