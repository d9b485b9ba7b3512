//! Two sled trees as one map, with the large rows apart from the rest.
//!
//! sled writes a whole page of up to 16 rows again at every tenth change to it. A node's
//! row beside a policy of several megabytes would pay for that policy for ever.

use std::ops::Bound;

use sled::transaction::{TransactionError, Transactional};
use sled::{Batch, IVec, Tree};

use crate::store::backend::RowKey;

/// Part of the stored format.
const LARGE_TREE: &str = "large";
const LARGE_ROW: usize = 128 << 10;
/// A commit may move a row between the reads of the two trees. A transaction would stop that, but
/// it writes to the log, and reading must go on when writing fails.
const READ_ATTEMPTS: usize = 8;

pub(super) struct Trees {
    /// It has every key. An empty value stands for the one in `large`.
    pub main: sled::Db,
    large: Tree,
}

/// Applied in this order. sled does not undo a failed transaction in memory, and
/// readers must not then find an empty value with no row behind it.
#[derive(Default)]
pub(super) struct Writes {
    large_inserts: Batch,
    main: Batch,
    large_removals: Batch,
}

impl Writes {
    pub fn replace(&mut self, key: &[u8], old: Option<&[u8]>, new: Option<Vec<u8>>) {
        match new {
            Some(row) if row.len() > LARGE_ROW => {
                self.large_inserts.insert(key, row);
                return self.main.insert(key, &[]);
            }
            Some(row) => self.main.insert(key, row),
            None => self.main.remove(key),
        }
        if old.is_some_and(|row| row.len() > LARGE_ROW) {
            self.large_removals.remove(key);
        }
    }
}

impl Trees {
    pub fn open(settings: &sled::Config) -> sled::Result<Self> {
        let main = settings.open()?;
        Ok(Self { large: main.open_tree(LARGE_TREE)?, main })
    }

    pub fn get(&self, key: &[u8]) -> sled::Result<Option<IVec>> {
        self.whole(key, self.main.get(key)?)
    }

    pub fn rows(&self, start: Bound<RowKey>) -> impl Iterator<Item = sled::Result<(IVec, IVec)>> {
        let whole = |(key, row): (IVec, _)| Ok(self.whole(&key, Some(row))?.map(|row| (key, row)));
        let rows = self.main.range((start, Bound::Unbounded));
        rows.filter_map(move |row| row.and_then(whole).transpose())
    }

    pub fn apply(&self, writes: &Writes) -> sled::Result<()> {
        let applied =
            (&self.large, &*self.main, &self.large).transaction(|(before, main, after)| {
                before.apply_batch(&writes.large_inserts)?;
                main.apply_batch(&writes.main)?;
                Ok(after.apply_batch(&writes.large_removals)?)
            });
        applied.map_err(|(TransactionError::Abort(error) | TransactionError::Storage(error))| error)
    }

    /// A large row that is lost stays empty, and so counts as damaged and not as absent.
    fn whole(&self, key: &[u8], mut row: Option<IVec>) -> sled::Result<Option<IVec>> {
        for _ in 0..READ_ATTEMPTS {
            if row.as_ref().is_some_and(|row| row.is_empty()) {
                row = self.large.get(key)?.map_or_else(|| self.main.get(key), |it| Ok(Some(it)))?;
            }
        }
        Ok(row)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn trees() -> Trees {
        Trees::open(&sled::Config::new().temporary(true)).unwrap()
    }

    fn write(trees: &Trees, new: Option<Vec<u8>>) {
        let mut writes = Writes::default();
        writes.replace(b"key", trees.get(b"key").unwrap().as_deref(), new);
        trees.apply(&writes).unwrap();
    }

    #[test]
    fn a_row_moves_with_its_size_and_leaves_nothing_behind() {
        let trees = trees();
        // As the first release stored it.
        trees.main.insert(b"key", vec![9; LARGE_ROW + 1]).unwrap();
        assert_eq!(trees.get(b"key").unwrap().unwrap(), vec![9; LARGE_ROW + 1]);

        let large = Some(LARGE_ROW + 1);
        for (fill, size) in (0..).zip([large, large, Some(LARGE_ROW), large, None]) {
            let row = size.map(|size| vec![fill; size]);
            write(&trees, row.clone());
            let listed = trees.rows(Bound::Unbounded).map(|row| row.unwrap().1.to_vec());
            assert!(listed.eq(row.clone()));
            assert_eq!(trees.get(b"key").unwrap().as_deref(), row.as_deref());

            let size_in = |tree: &Tree| tree.get(b"key").unwrap().map(|value| value.len());
            let sizes = (size_in(&trees.main), size_in(&trees.main.open_tree("large").unwrap()));
            assert_eq!(sizes, if size == large { (Some(0), large) } else { (size, None) });
        }
    }

    #[test]
    fn a_reader_that_a_commit_overtakes_gets_the_newer_row() {
        let trees = trees();
        for newer in [Some(vec![1]), None] {
            write(&trees, Some(vec![0; LARGE_ROW + 1]));
            let read_so_far = trees.main.get(b"key").unwrap();
            write(&trees, newer.clone());
            assert_eq!(trees.whole(b"key", read_so_far).unwrap().as_deref(), newer.as_deref());
        }
    }

    #[test]
    fn a_lost_large_row_is_not_absent() {
        let trees = trees();
        write(&trees, Some(vec![0; LARGE_ROW + 1]));
        trees.large.clear().unwrap();
        assert_eq!(trees.get(b"key").unwrap().unwrap(), b"");
    }
}
