//! Shared state other than credentials: small JSON values, each of some kind, that may expire.
//!
//! A value is `expiry (8, big-endian) | JSON`, so that sweeping need not know the kinds.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Table;
use crate::base::clock::Timestamp;
use crate::base::secret::Secret;
use crate::store::backend::Change;
use crate::store::rows::Row;
use crate::store::seal::RowName;
use crate::store::{Store, StoreError};

/// Each retry means that another writer succeeded, so only a storm exhausts these.
const UPDATE_ATTEMPTS: usize = 100;
const SWEPT_AT_ONCE: usize = 256;
/// Another server's clock may be this far behind, and still count on a value.
const SWEEP_MARGIN: std::time::Duration = std::time::Duration::from_secs(300);

pub trait Document: Serialize + DeserializeOwned {
    /// Part of the stored format.
    const KIND: &'static str;

    /// From then on it reads as absent.
    fn expires(&self) -> Timestamp {
        Timestamp::NEVER
    }
}

impl Store {
    pub async fn document<D: Document>(
        &self,
        key: impl AsRef<[u8]>,
    ) -> Result<Option<D>, StoreError> {
        Ok(self.read(&name::<D>(key.as_ref())).await?.as_ref().map(decode).transpose()?.flatten())
    }

    /// Lets `edit` change, create or remove a document, and returns what `edit` does.
    ///
    /// Reading and writing are one step: if another writer comes between them, `edit` runs
    /// again. The write is durable when this returns. Nothing is written if `edit` fails.
    pub async fn update_document<D: Document, T, E: From<StoreError>>(
        &self,
        key: impl AsRef<[u8]>,
        mut edit: impl FnMut(&mut Option<D>) -> Result<T, E>,
    ) -> Result<T, E> {
        let name = name::<D>(key.as_ref());
        for _ in 0..UPDATE_ATTEMPTS {
            let row = self.read(&name).await?;
            let mut document = row.as_ref().map(decode).transpose()?.flatten();
            let output = edit(&mut document)?;
            let value = document.as_ref().map(encode).transpose()?;
            if value.as_ref() == row.as_ref().and_then(|row| row.value.as_ref()) {
                return Ok(output);
            }
            let expected = row.as_ref().map(|row| &row.revision);
            let change = self.change(&name, expected, value.as_ref().map(Secret::expose))?;
            if self.backend.commit(vec![change]).await? {
                return Ok(output);
            }
        }
        Err(storm::<D>().into())
    }

    /// Whatever was there is replaced.
    pub async fn put_document<D: Document>(
        &self,
        key: impl AsRef<[u8]>,
        document: &D,
    ) -> Result<(), StoreError> {
        self.replace_document(key, Some(document)).await.map(drop)
    }

    /// Says whether there was a row, which need not be readable. `None` removes it.
    pub async fn replace_document<D: Document>(
        &self,
        key: impl AsRef<[u8]>,
        document: Option<&D>,
    ) -> Result<bool, StoreError> {
        let (name, value) = (name::<D>(key.as_ref()), document.map(encode).transpose()?);
        for _ in 0..UPDATE_ATTEMPTS {
            let revision = self.read(&name).await?.map(|row| row.revision);
            let change =
                self.change(&name, revision.as_ref(), value.as_ref().map(Secret::expose))?;
            if self.backend.commit(vec![change]).await? {
                return Ok(revision.is_some());
            }
        }
        Err(storm::<D>())
    }

    /// In no useful order. A damaged one is passed on as an error, and the rest follow.
    pub async fn each_document<D: Document>(
        &self,
        mut request: impl FnMut(Result<D, StoreError>),
    ) -> Result<(), StoreError> {
        let prefix = self.seal.group_prefix(Table::Documents as u8, D::KIND.as_bytes());
        self.scan(prefix, |row| decode(&row).transpose().into_iter().for_each(&mut request)).await
    }

    /// Removes what has expired. Any number of servers may do so at once.
    pub async fn sweep(&self, now: Timestamp) -> Result<(), StoreError> {
        let mut removals = Vec::new();
        let note = |row: Row| {
            if split(&row).is_some_and(|(expires, _)| expires <= now - SWEEP_MARGIN) {
                removals.push(Change { key: row.key, expected: Some(row.revision), sealed: None });
            }
        };
        self.scan(vec![Table::Documents as u8], note).await?;
        for batch in removals.chunks(SWEPT_AT_ONCE) {
            // If one of them has just been renewed, the others wait for the next sweep.
            self.backend.commit(batch.into()).await?;
        }
        Ok(())
    }
}

fn storm<D: Document>() -> StoreError {
    StoreError::unavailable(format!("too many writers are changing one {}", D::KIND))
}

fn name<D: Document>(key: &[u8]) -> RowName {
    Table::Documents.row(D::KIND.as_bytes(), key)
}

fn encode<D: Document>(document: &D) -> Result<Secret, StoreError> {
    // Room enough that a document with a secret in it is not left behind by growing.
    let mut value = Vec::with_capacity(1024);
    value.extend(document.expires().0.to_be_bytes());
    serde_json::to_writer(&mut value, document).map_err(StoreError::unavailable)?;
    Ok(value.into())
}

fn split(row: &Row) -> Option<(Timestamp, &[u8])> {
    let (expires, json) = row.value.as_ref()?.expose().split_first_chunk()?;
    Some((Timestamp(i64::from_be_bytes(*expires)), json))
}

/// `None` if it has expired.
fn decode<D: Document>(row: &Row) -> Result<Option<D>, StoreError> {
    let damaged =
        || StoreError::Damaged(format!("the {} in row {}", D::KIND, hex::encode(&row.key)));
    match split(row).ok_or_else(damaged)? {
        (expires, _) if expires <= Timestamp::now() => Ok(None),
        (_, json) => serde_json::from_slice(json).map(Some).map_err(|_| damaged()),
    }
}
