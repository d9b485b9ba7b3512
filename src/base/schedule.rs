//! When to renew a proxy, and when to try again.

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use crate::base::clock::Timestamp;

const SHORTEST_WAIT: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(300);
/// Timers stop while a machine sleeps, and certificates do not.
const CLOCK_CHECK: Duration = Duration::from_secs(30);

pub async fn sleep_until(due: Timestamp) {
    while Timestamp::now() < due {
        tokio::time::sleep(due.since(Timestamp::now()).min(CLOCK_CHECK)).await;
    }
}

/// Between a half and two thirds of its life, so that hosts started together drift apart.
pub fn until_renewal(left: Duration, jitter: f64) -> Duration {
    left.mul_f64(0.5 + jitter / 6.0).max(SHORTEST_WAIT)
}

/// Doubles with each failure, but leaves room for more tries while the proxy lives.
pub fn until_retry(failures: u32, left: Duration, jitter: f64) -> Duration {
    let mut ceiling =
        (2 * SHORTEST_WAIT).saturating_mul(2_u32.saturating_pow(failures)).min(LONGEST_RETRY);
    if !left.is_zero() {
        ceiling = ceiling.min(left / 2);
    }
    ceiling.mul_f64(0.5 + jitter / 2.0).max(SHORTEST_WAIT)
}

pub fn random_fraction() -> f64 {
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
