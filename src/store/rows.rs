//! Named values on top of a backend, sealed on the way in and opened on the way out.

use std::sync::Arc;

use tokio::sync::broadcast;

use super::backend::{Change, PAGE_BYTES, RowKey};
use super::changes::{Handle, NotifyingBackend};
use super::seal::{FORMAT, RowName};
use super::tables::Table;
use super::{Backend, Revision, SealKey, StoreError};
use crate::base::progress::Progress;
use crate::base::secret::Secret;
use crate::base::text::Text;
use crate::protocol::CredentialId;

/// A scan's pages begin small, and grow while the rows are small too.
const FIRST_PAGE_ROWS: usize = 4;
const MAX_PAGE_ROWS: usize = 256;

/// The one row with a fixed key, which every seal key can find.
pub(super) const CLAIM_KEY: [u8; 1] = [Table::Meta as u8];

/// A row as it was read. A part that is `None` is damaged.
pub(super) struct Row {
    pub key: RowKey,
    pub revision: Revision,
    pub name: Option<RowName>,
    pub value: Option<Secret>,
}

impl Row {
    pub fn open(seal: &SealKey, key: RowKey, sealed: &[u8]) -> Self {
        let (name, value) = seal.open(&key, sealed);
        Self { key, revision: Revision::of(sealed), name, value }
    }

    /// What to call it when it is damaged.
    pub fn label(&self) -> String {
        let row = format!("row {}", hex::encode(&self.key));
        match self.name.clone() {
            Some(RowName { table, group, member }) if table == Table::Credentials as u8 => {
                CredentialId::new(group, Some(member.into())).to_string()
            }
            // Elsewhere the member may be a secret, such as a token.
            Some(name) => format!("{:?} in table {} ({row})", Text::from(name.group), name.table),
            None => row,
        }
    }
}

/// The row that shows whose a database is.
pub(super) fn claim(seal: &SealKey) -> Result<Vec<u8>, StoreError> {
    seal.seal(&claim_name(), b"")
}

fn claim_name() -> RowName {
    Table::Meta.row(b"seal", b"")
}

#[derive(Clone)]
pub struct Store {
    pub(super) backend: Arc<dyn Backend>,
    pub(super) seal: Arc<SealKey>,
    pub(super) changes: broadcast::Sender<Handle>,
}

impl Store {
    /// Claims an empty database for `seal`, or checks that it is `seal`'s already.
    pub async fn new(backend: Arc<dyn Backend>, seal: SealKey) -> Result<Self, StoreError> {
        let (backend, changes) = NotifyingBackend::around(backend);
        let store = Self { backend, seal: Arc::new(seal), changes };
        let (key, name) = (RowKey::from(CLAIM_KEY), claim_name());
        let claim = Change { key: key.clone(), expected: None, sealed: Some(claim(&store.seal)?) };
        if store.backend.get(key.clone()).await?.is_none() {
            store.backend.commit(vec![claim]).await?;
        }
        let row = store.backend.get(key).await?.unwrap_or_default();
        match (row.first(), store.seal.open(&store.seal.row_key(&name), &row)) {
            (_, (Some(_), Some(_))) => Ok(store),
            (Some(&format), _) if format > FORMAT => Err(StoreError::NewerFormat(format)),
            _ => Err(StoreError::WrongKey),
        }
    }

    /// Whether the database answers.
    pub async fn ping(&self) -> Result<(), StoreError> {
        self.backend.get(vec![Table::Meta as u8]).await.map(drop)
    }

    pub(super) async fn read(&self, name: &RowName) -> Result<Option<Row>, StoreError> {
        let key = self.seal.row_key(name);
        Ok(self.backend.get(key.clone()).await?.map(|sealed| Row::open(&self.seal, key, &sealed)))
    }

    /// Visits each row under `prefix`, holding one page in memory at a time.
    pub(super) async fn scan(
        &self,
        prefix: RowKey,
        mut request: impl FnMut(Row),
    ) -> Result<(), StoreError> {
        let mut progress = Progress::new("Records read", None);
        let (mut after, mut rows) = (RowKey::new(), FIRST_PAGE_ROWS);
        loop {
            let page = self.backend.scan(prefix.clone(), after.clone(), rows).await?;
            let is_last = page.len() < rows;
            let largest = page.iter().map(|(_, sealed)| sealed.len()).max().unwrap_or(0);
            rows =
                (2 * rows).min(PAGE_BYTES / largest.max(1)).clamp(FIRST_PAGE_ROWS, MAX_PAGE_ROWS);
            for (key, sealed) in page {
                after.clone_from(&key);
                progress.advance();
                request(Row::open(&self.seal, key, &sealed));
                crate::base::fair::pause().await;
            }
            if is_last {
                return Ok(());
            }
        }
    }

    pub(super) fn change(
        &self,
        name: &RowName,
        expected: Option<&Revision>,
        value: Option<&[u8]>,
    ) -> Result<Change, StoreError> {
        let sealed = value.map(|value| self.seal.seal(name, value)).transpose()?;
        Ok(Change { key: self.seal.row_key(name), expected: expected.cloned(), sealed })
    }
}
