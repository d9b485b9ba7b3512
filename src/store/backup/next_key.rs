//! `SEAL_KEY_FILE.new`, which holds the new key while a rotation runs.

use std::fs;
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use crate::base::files::{self, AtPath};
use crate::store::{SealKey, StorageDirectory, StoreError};

impl StorageDirectory {
    /// Loads the seal key, first finishing a rotation that got as far as the database.
    pub(in crate::store) fn settle_key(&self, key_ids: &[String]) -> Result<SealKey, StoreError> {
        let is_in_use = |key: &SealKey| key_ids.iter().any(|id| id == key.id());
        let key = SealKey::load(self.key_file())?;
        match self.next_key().filter(|next| is_in_use(next) && !is_in_use(&key)) {
            Some(next) => {
                self.promote_next_key()?;
                let path = self.key_file().display();
                tracing::warn!("finished a key rotation: back up the new seal key {path}");
                Ok(next)
            }
            None => Ok(key),
        }
    }

    pub(in crate::store) fn next_key(&self) -> Option<SealKey> {
        SealKey::load(&self.key_files().1).ok()
    }

    /// Only while the store opens with the present key, which shows that an earlier one is unused.
    pub(super) fn create_next_key(&self) -> Result<SealKey, StoreError> {
        self.remove_next_key()?;
        SealKey::create(&self.key_files().1, self.key_token.as_deref())
    }

    pub(super) fn remove_next_key(&self) -> Result<(), StoreError> {
        let (_, next) = self.key_files();
        match fs::remove_file(&next).at(&next) {
            Err(error) if !error.is_not_found() => Err(error.into()),
            _ => Ok(()),
        }
    }

    pub(super) fn promote_next_key(&self) -> Result<(), StoreError> {
        let (present, next) = self.key_files();
        let old = fs::OpenOptions::new().write(true).open(&present);
        if let Err(cause) = fs::rename(&next, &present) {
            return Err(StoreError::KeyNotMoved { next, present, cause });
        }
        files::sync_directory(files::parent(&present))?;
        // The old database's blocks are only freed, so its key should not lie in a freed block too.
        // A file that still has a name is somebody's copy.
        if let Ok(mut old) = old
            && let Ok(found) = old.metadata()
            && found.nlink() == 0
        {
            let _ = old.write_all(&vec![0; found.len() as usize]).and_then(|()| old.sync_all());
        }
        Ok(())
    }

    /// The present key and the next. A symlink is followed, so that the key stays on its volume.
    fn key_files(&self) -> (PathBuf, PathBuf) {
        let named = self.key_file();
        let target = named.is_symlink().then(|| fs::canonicalize(named).ok()).flatten();
        let present = target.unwrap_or_else(|| named.into());
        let next = present.with_added_extension("new");
        (present, next)
    }
}
