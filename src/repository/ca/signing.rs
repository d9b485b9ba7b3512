//! Having a token sign, off the threads that serve connections.

use std::fs::File;
use std::sync::LazyLock;

use crate::base::fair::{Capacity, FairSemaphore};
use crate::base::files::AtPath;
use crate::config::Config;
use crate::pki::{Authority, Certificate, Unsigned};
use crate::repository::Refusal;

/// Each takes a session of the token's. Further ones wait, within `callout_timeout`.
static SIGNING: LazyLock<FairSemaphore> =
    LazyLock::new(|| FairSemaphore::new(Capacity { common: 8, reserve: 4 }));

pub(super) async fn sign(
    config: &Config,
    authority: &Authority,
    unsigned: Unsigned,
) -> Result<Certificate, Refusal> {
    if !authority.is_in_token() {
        return authority.sign(unsigned).map_err(Refusal::internal);
    }
    let (authority, lock_file) = (authority.clone(), config.ca.lock_file.clone());
    let work = move || {
        let lock = |path| {
            let file = File::options().append(true).create(true).open(path);
            file.and_then(|file| file.lock().map(|()| file))
                .at(path)
                .map_err(|error| error.to_string())
        };
        let _lock = lock_file.as_deref().map(lock).transpose()?;
        authority.sign(unsigned).map_err(|error| error.to_string())
    };
    let signed = async {
        SIGNING.take().await.on_own_thread(work).await.map_err(|error| error.to_string())?
    };
    let signed = tokio::time::timeout(config.limits.callout_timeout, signed).await;
    signed
        .unwrap_or_else(|_| Err("no answer within callout_timeout".into()))
        .map_err(|cause| Refusal::ServiceDown("signing token", cause))
}
