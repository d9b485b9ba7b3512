//! How often one source may register.

use std::net::IpAddr;
use std::num::NonZeroUsize;

use lru::LruCache;
use parking_lot::Mutex;

use crate::base::clock::Timestamp;
use crate::base::fair::Source;
use crate::doors::attested::error::AttestationError;

const REGISTRATIONS_A_MINUTE: u32 = 120;

const SOURCES_COUNTED: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

/// How many registrations each source has begun in the present minute.
pub struct RegistrationRate(Mutex<LruCache<Source, (i64, u32)>>);

impl Default for RegistrationRate {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(SOURCES_COUNTED)))
    }
}

impl RegistrationRate {
    pub fn count(&self, source: IpAddr, Timestamp(now): Timestamp) -> Result<(), AttestationError> {
        let mut sources = self.0.lock();
        let (minute, count) = sources.get_or_insert_mut(Source::of(source), Default::default);
        (*minute, *count) =
            (now / 60, if *minute == now / 60 { count.saturating_add(1) } else { 1 });
        if *count > REGISTRATIONS_A_MINUTE {
            let cause = "too many registrations come from this address";
            return Err(AttestationError::TooSoon {
                cause,
                seconds: (60 - now % 60).unsigned_abs(),
            });
        }
        Ok(())
    }
}
