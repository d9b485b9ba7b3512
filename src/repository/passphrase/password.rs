//! Asking PAM, whose modules may block for ever, without holding up anything else.

use std::sync::LazyLock;

use super::throttle::{Attempt, Target};
use crate::base::fair::{Capacity, FairSemaphore};
use crate::base::pam::PamError;
use crate::base::secret::Secret;
use crate::base::text::Text;
use crate::config::Config;
use crate::repository::Refusal;
use crate::repository::step::call::Call;

/// Further checks wait their turn, within their own deadlines.
static RUNNING: LazyLock<FairSemaphore> =
    LazyLock::new(|| FairSemaphore::new(Capacity { common: 32, reserve: 32 }));

pub(super) async fn check(
    config: &Config,
    call: &Call,
    guess: &Attempt,
    user: &Text,
    password: &Secret,
) -> Result<(), Refusal> {
    let (service, user, password) = (config.pam.clone(), user.clone(), password.clone());
    let attempt = async {
        let turn = RUNNING.take().await;
        // Whatever ends the check but a yes counts, since a module may be slow to say no.
        guess.miss(Target::Password);
        turn.on_own_thread(move || service.check(user.as_bytes(), &password))
            .await
            .map_err(Refusal::internal)
    };
    let verdict = tokio::time::timeout(config.limits.callout_timeout, attempt).await;
    let verdict =
        verdict.map_err(|_| Refusal::Busy("PAM did not answer within callout_timeout"))??;
    match verdict {
        Ok(()) => {
            guess.hit(Target::Password);
            Ok(())
        }
        // The client is not told whether the account exists, or is merely locked.
        Err(PamError::Rejected(cause)) => {
            tracing::info!("request {:016x}: PAM says {cause}", call.id);
            Err(Refusal::WrongPassword)
        }
        Err(fault) => Err(Refusal::internal(fault)),
    }
}
