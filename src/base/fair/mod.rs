//! Sharing what is scarce among sources, so that no one caller can take all of it.
//!
//! A [`Ledger`] has the one rule for how much a source may hold, and a [`Queue`] the one order in
//! which sources wait. The rest applies those to slots, to connections and to a worker's time.

mod ledger;
mod pool;
mod queue;
mod semaphore;
mod time_slices;
mod warning_limit;

pub use ledger::{Capacity, Ledger};
pub use pool::{Pool, Taken};
pub use queue::Queue;
pub use semaphore::{FairSemaphore, SlotPermit, off_thread};
pub use time_slices::pause;
pub use warning_limit::WarningLimit;

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};

/// For each worker. They only wait for the disk, and each one that has run keeps some memory.
pub const DISK_THREADS: Capacity = Capacity { common: 16, reserve: 8 };

/// Whom limits are counted against: an IPv4 address, or the /64 that one IPv6 subscriber has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Source(IpAddr);

tokio::task_local! {
    static CURRENT: Source;
}

impl Source {
    /// For the server's own chores, and for admin commands.
    pub const ITSELF: Self = Self(IpAddr::V6(Ipv6Addr::from_bits(u128::MAX)));

    pub fn of(address: IpAddr) -> Self {
        Self(match address {
            IpAddr::V4(_) => address,
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        })
    }

    /// Whom the running task works for.
    pub fn current() -> Self {
        CURRENT.try_with(|source| *source).unwrap_or(Self::ITSELF)
    }

    pub fn address(self) -> IpAddr {
        self.0
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[cfg(test)]
fn source(number: u8) -> Source {
    Source::of([127, 0, 0, number].into())
}
