//! The client's trust directory.

use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::base::files::{FileError, Stamp};
use crate::pki::{Chain, TrustStore};

type Inputs = (Stamp, Chain);

/// The part of a trust directory that a server's chain needs, loaded again when either changes.
pub(super) struct Trust {
    pub directory: PathBuf,
    pub tolerates_stale_crls: bool,
    loaded: Mutex<Option<(Inputs, Arc<TrustStore>)>>,
    /// Within the server, which has the directory loaded already.
    kept_current: Option<Arc<TrustStore>>,
}

impl Trust {
    pub fn loaded_from(directory: PathBuf, store: Arc<TrustStore>) -> Self {
        Self { kept_current: Some(store), ..Self::new(directory) }
    }

    pub fn new(directory: PathBuf) -> Self {
        Self {
            directory,
            tolerates_stale_crls: false,
            loaded: Mutex::default(),
            kept_current: None,
        }
    }

    /// Waits for the disk.
    pub fn for_chain(&self, chain: &Chain) -> Result<Arc<TrustStore>, FileError> {
        if let Some(store) = &self.kept_current {
            return Ok(Arc::clone(store));
        }
        let stamp = (TrustStore::stamp(&self.directory), chain.clone());
        let mut loaded = self.loaded.lock();
        if let Some((_, unchanged)) = loaded.as_ref().filter(|(known, _)| *known == stamp) {
            return Ok(Arc::clone(unchanged));
        }
        let mut store = TrustStore::load_above(&self.directory, chain)?;
        store.tolerates_stale_crls = self.tolerates_stale_crls;
        Ok(Arc::clone(&loaded.insert((stamp, Arc::new(store))).1))
    }
}
