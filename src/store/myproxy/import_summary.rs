//! One row that sums up a finished import, so that a start beside originals
//! that have not changed reads neither them nor their markers.

use serde::{Deserialize, Serialize};

use super::marker::Digest;
use crate::base::text::Text;
use crate::store::seal::RowName;
use crate::store::tables::Table;
use crate::store::{Store, StoreError};

#[derive(PartialEq, Serialize, Deserialize)]
pub(super) struct ImportSummary {
    /// Of every stem and its stamp.
    pub listing: Digest,
    /// The stems that were not taken, which each import tries and reports again.
    pub unsettled: Vec<Vec<u8>>,
}

pub(super) fn listing(files: &[(Text, Digest)]) -> Digest {
    let mut bytes = Vec::new();
    for (stem, stamp) in files {
        [stem.as_bytes(), b"/", stamp.as_bytes()]
            .iter()
            .for_each(|part| bytes.extend_from_slice(part));
    }
    Digest::of(&bytes)
}

impl Store {
    pub(super) async fn survey(
        &self,
        directory: Digest,
    ) -> Result<Option<ImportSummary>, StoreError> {
        let value = self.read(&survey_name(directory)).await?.and_then(|row| row.value);
        Ok(value.and_then(|value| postcard::from_bytes(value.expose()).ok()))
    }

    /// It only saves time, so it may lose to another writer.
    pub(super) async fn keep_survey(
        &self,
        directory: Digest,
        survey: &ImportSummary,
    ) -> Result<(), StoreError> {
        let name = survey_name(directory);
        let revision = self.read(&name).await?.map(|row| row.revision);
        let value = postcard::to_stdvec(survey).map_err(StoreError::unavailable)?;
        let change = self.change(&name, revision.as_ref(), Some(&value))?;
        self.backend.commit(vec![change]).await.map(drop)
    }
}

fn survey_name(directory: Digest) -> RowName {
    Table::Meta.row(b"import", directory.as_bytes())
}
