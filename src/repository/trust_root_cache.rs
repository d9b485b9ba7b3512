//! The reply that carries the files of `cert_dir`, read again only when they change.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::fs::MetadataExt;

use super::Refusal;
use super::compute_pool::off_thread;
use crate::base::fair::FairSemaphore;
use crate::base::files::{self, FileError, Stamp};
use crate::base::text;
use crate::protocol::{Reply, TrustRoots};

/// The IGTF's CAs with all their CRLs come to some tens of megabytes.
const MAX_TOTAL_BYTES: usize = 96 << 20;

/// An encoded OK. Anonymous callers can ask for it, so they all share one copy.
pub type EncodedReply = Arc<[u8]>;

pub(super) struct TrustRootCache {
    known: Mutex<Option<(Stamp, EncodedReply)>>,
    refreshing: FairSemaphore,
}

impl Default for TrustRootCache {
    fn default() -> Self {
        Self { known: Mutex::default(), refreshing: FairSemaphore::one_at_a_time() }
    }
}

impl TrustRootCache {
    pub async fn reply(&self, directory: PathBuf) -> Result<EncodedReply, Refusal> {
        let _turn = self.refreshing.take().await;
        let known = self.known.lock().clone();
        let current = off_thread(move || refresh(&directory, known)).await??;
        Ok(Arc::clone(&self.known.lock().insert(current).1))
    }
}

fn refresh(
    directory: &Path,
    known: Option<(Stamp, EncodedReply)>,
) -> Result<(Stamp, EncodedReply), FileError> {
    let paths = files::list(directory)?;
    let stamp = Stamp::of(&paths);
    if let Some(unchanged) = known.filter(|(known, _)| *known == stamp) {
        return Ok(unchanged);
    }
    let (mut roots, mut total) = (TrustRoots::default(), 0);
    // What other accounts on this machine may not read, strangers may not either.
    let is_public =
        |path: &&_| fs::metadata(path).is_ok_and(|file| file.is_file() && file.mode() & 0o004 != 0);
    for path in paths.iter().filter(is_public) {
        let contents = files::read(path)?;
        total += contents.len();
        if total > MAX_TOTAL_BYTES {
            return Err(FileError::invalid(directory, "cert_dir holds more than 96 MiB"));
        }
        let name = path.file_name().unwrap_or_default().as_bytes();
        if text::contains(contents.expose(), b"PRIVATE KEY-----")
            || roots.insert(name, contents.expose().into()).is_err()
        {
            tracing::warn!(
                "{path:?} is not sent to clients: it holds a private key or has an odd name"
            );
        }
    }
    Ok((stamp, Reply::TrustRoots(roots).encode().into()))
}
