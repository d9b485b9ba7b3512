//! Renewing a proxy for as long as the process runs.

use tokio::signal::unix::{SignalKind, signal};

use crate::base::clock::Timestamp;
use crate::base::schedule::{random_fraction, sleep_until, until_renewal, until_retry};
use crate::cli::{Failure, complain};
use crate::client::Error;
use crate::protocol::voms::VO_IS_DOWN;

/// `fetch` writes a proxy only if it ends after the time given, and returns its end.
/// `present` is the end of the one that is there already.
pub async fn run(
    present: Option<Timestamp>,
    fetch: impl AsyncFn(Option<Timestamp>) -> Result<Timestamp, Failure>,
) -> Result<(), Failure> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    tokio::select! {
        failure = renew_for_ever(present, fetch) => Err(failure),
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
    }
}

async fn renew_for_ever(
    present: Option<Timestamp>,
    fetch: impl AsyncFn(Option<Timestamp>) -> Result<Timestamp, Failure>,
) -> Failure {
    let (mut fetched, mut failures) = (None, 0);
    loop {
        let wait = match fetch(fetched).await {
            Ok(end) => {
                (fetched, failures) = (Some(end), 0);
                until_renewal(end.since(Timestamp::now()), random_fraction())
            }
            // At the start, a mistake should be seen and not retried out of sight.
            Err(failure) if fetched.is_none() && !is_outage(&failure) => return failure,
            Err(failure) => {
                let left =
                    fetched.or(present).map(|end| end.since(Timestamp::now())).unwrap_or_default();
                let wait = until_retry(failures, left, random_fraction());
                failures += 1;
                complain(format_args!(
                    "{failure}\nThe proxy has {} s left; trying again in {} s.",
                    left.as_secs(),
                    wait.as_secs()
                ));
                wait
            }
        };
        sleep_until(Timestamp::now() + wait).await;
    }
}

fn is_outage(failure: &Failure) -> bool {
    matches!(failure.downcast_ref(), Some(Error::Connection(_) | Error::TimedOut))
        || failure.to_string().lines().any(|line| line == VO_IS_DOWN)
}
