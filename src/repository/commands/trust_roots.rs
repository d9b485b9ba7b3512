//! GET_TRUSTROOTS: send the files of `cert_dir`.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::base::fair::FairSemaphore;
use crate::base::files::{self, FileError, Stamp};
use crate::base::text;
use crate::protocol::{Reply, TrustRoots};
use crate::repository::step::{StepContext, command_actor};
use crate::repository::work::off_thread;
use crate::repository::{Refusal, Step};

command_actor!(TrustRootsActor, GetTrustRoots, trust_roots);

/// The IGTF's CAs with all their CRLs come to some tens of megabytes.
const MAX_TOTAL_BYTES: usize = 96 << 20;

/// An encoded OK. Anonymous callers can ask for it, so they all share one copy.
pub type EncodedReply = Arc<[u8]>;

pub(in crate::repository) struct Cache {
    known: Mutex<Option<(Stamp, EncodedReply)>>,
    refreshing: FairSemaphore,
}

impl Default for Cache {
    fn default() -> Self {
        Self { known: Mutex::default(), refreshing: FairSemaphore::one_at_a_time() }
    }
}

pub enum Fetch {
    /// The command itself.
    Alone,
    /// To go with a GET or RETRIEVE that has been granted.
    WithCredential,
}

impl Step for Fetch {
    type Actor = TrustRootsActor;
    type Output = EncodedReply;

    async fn run(self, context: &mut StepContext) -> Result<EncodedReply, Refusal> {
        if let Self::Alone = self {
            context.audit_fields.granted_by =
                Some(context.site.config.policy.admit_to_trust_roots(&context.call.caller)?);
        }
        let Some(directory) = context.site.config.cert_dir.clone() else {
            tracing::warn!("a client asked for trust roots, but cert_dir is not set");
            return Ok(Reply::Ok.encode().into());
        };
        let cache = &context.repository.trust_roots;
        let _turn = cache.refreshing.take().await;
        let known = cache.known.lock().clone();
        let current = off_thread(move || refresh(&directory, known)).await??;
        Ok(Arc::clone(&cache.known.lock().insert(current).1))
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
