//! Renewing a proxy for as long as the process runs.

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use tokio::signal::unix::{SignalKind, signal};

use crate::cli::{Failure, complain};
use crate::client::Error;
use crate::clock::Timestamp;

const SHORTEST_WAIT: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(300);
/// Timers stop while a machine sleeps, and certificates do not.
const CLOCK_CHECK: Duration = Duration::from_secs(30);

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
        let due = Timestamp::now() + wait;
        while Timestamp::now() < due {
            tokio::time::sleep(due.since(Timestamp::now()).min(CLOCK_CHECK)).await;
        }
    }
}

fn is_outage(failure: &Failure) -> bool {
    matches!(failure.downcast_ref(), Some(Error::Connection(_) | Error::TimedOut))
}

/// Between a half and two thirds of its life, so that hosts started together drift apart.
fn until_renewal(left: Duration, jitter: f64) -> Duration {
    left.mul_f64(0.5 + jitter / 6.0).max(SHORTEST_WAIT)
}

/// Doubles with each failure, but leaves room for more tries while the proxy lives.
fn until_retry(failures: u32, left: Duration, jitter: f64) -> Duration {
    let mut ceiling =
        (2 * SHORTEST_WAIT).saturating_mul(2_u32.saturating_pow(failures)).min(LONGEST_RETRY);
    if !left.is_zero() {
        ceiling = ceiling.min(left / 2);
    }
    ceiling.mul_f64(0.5 + jitter / 2.0).max(SHORTEST_WAIT)
}

fn random_fraction() -> f64 {
    f64::from(RandomState::new().hash_one(()) as u32) / f64::from(u32::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);

    #[test]
    fn renewal_leaves_a_third_to_a_half_of_the_life() {
        assert_eq!(
            [0.0, 1.0].map(|jitter| until_renewal(12 * HOUR, jitter).as_secs_f64().round()),
            [21_600.0, 28_800.0]
        );
        assert_eq!(until_renewal(Duration::ZERO, 0.0), SHORTEST_WAIT);
    }

    #[test]
    fn retries_back_off_but_not_past_the_proxys_end() {
        let longest = |failures, left| until_retry(failures, left, 1.0).as_secs();
        assert_eq!(
            [0, 1, 5, 8, u32::MAX].map(|failures| longest(failures, HOUR)),
            [2, 4, 64, 300, 300]
        );
        assert_eq!((longest(8, Duration::from_secs(60)), longest(8, Duration::ZERO)), (30, 300));
        assert_eq!(until_retry(8, HOUR, 0.0).as_secs(), 150);
    }
}
