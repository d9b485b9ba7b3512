//! The online CA's counter, which only ever rises.

use openssl::bn::{BigNum, BigNumContext, BigNumRef};
use openssl::error::ErrorStack;

use super::Table;
use crate::store::{Store, StoreError};

/// Each retry means that another server took a number.
const ATTEMPTS: usize = 100;

pub struct Serial {
    pub taken: BigNum,
    pub next: BigNum,
}

impl Store {
    /// Takes a number that was never taken before. That is durable when this returns.
    ///
    /// With a `floor`, the number is that plus a whole number of steps, so CAs
    /// that are staggered stay apart.
    pub async fn take_serial(
        &self,
        floor: Option<&BigNumRef>,
        step: u32,
    ) -> Result<Serial, StoreError> {
        let name = Table::Counters.row(b"serial", b"");
        let damaged = || StoreError::Damaged("the CA's serial number".into());
        for _ in 0..ATTEMPTS {
            let row = self.read(&name).await?;
            let unused = row.as_ref().map(|row| row.value.as_ref().ok_or_else(damaged));
            let unused = unused.transpose()?.map(|value| value.expose());
            let serial = advance(unused, floor, step).map_err(StoreError::unavailable)?;
            let expected = row.as_ref().map(|row| &row.revision);
            let change = self.change(&name, expected, Some(&serial.next.to_vec()))?;
            if self.backend.commit(vec![change]).await? {
                return Ok(serial);
            }
        }
        Err(StoreError::unavailable("too many servers are taking serial numbers"))
    }
}

/// `unused` is the counter: big-endian, and above every number taken so far.
fn advance(
    unused: Option<&[u8]>,
    floor: Option<&BigNumRef>,
    step: u32,
) -> Result<Serial, ErrorStack> {
    let step = BigNum::from_u32(step)?;
    let taken = match (unused.map(BigNum::from_slice).transpose()?, floor) {
        (None, None) => step.to_owned()?,
        (Some(unused), None) => unused,
        (Some(unused), Some(floor)) if *floor < *unused => {
            let mut gap = BigNum::new()?;
            gap.nnmod(&(floor - &*unused), &step, &mut *BigNumContext::new()?)?;
            &unused + &gap
        }
        (_, Some(floor)) => floor.to_owned()?,
    };
    Ok(Serial { next: &taken + &step, taken })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::StorageDirectory;

    #[tokio::test]
    async fn racing_takers_get_different_numbers_in_step_with_their_floor() {
        let directory = tempfile::tempdir().unwrap();
        let store = StorageDirectory::new(&directory.path().join("s"), None).open().await.unwrap();
        let take = async |floor| {
            let floor = BigNum::from_u32(floor).unwrap();
            store.take_serial(Some(&floor), 10).await.unwrap().taken.to_vec()[0]
        };
        let mut taken: [u8; 3] = tokio::join!(take(3), take(3), take(3)).into();
        taken.sort();
        assert_eq!(taken, [3, 13, 23]);
        assert_eq!((take(1).await, take(200).await), (41, 200));
    }
}
