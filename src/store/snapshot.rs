//! A snapshot of a database that has none of its own.
//!
//! The reader goes through the live rows in order. Writers go on meanwhile, but
//! first hand over each row that they are about to change and it has yet to reach.

use std::collections::BTreeMap;

use super::StoreError;
use super::backend::{PAGE_BYTES, Page, RowKey};

/// A reader that stalls must not use up the server's memory. Some 12,000 usual credentials.
const MAX_KEPT_BYTES: usize = 64 << 20;
/// Roughly what the map spends on an entry.
const ENTRY_BYTES: usize = 96;

#[derive(Default)]
pub(super) struct Cursor {
    after: RowKey,
    /// Rows past `after` as they were at the start. `None` was absent.
    kept: BTreeMap<RowKey, Option<Vec<u8>>>,
    kept_bytes: usize,
}

impl Cursor {
    pub fn after(&self) -> RowKey {
        self.after.clone()
    }

    pub fn before_change(&mut self, key: &RowKey, row: Option<&[u8]>) {
        if self.is_overrun() || *key <= self.after || self.kept.contains_key(key) {
            return;
        }
        self.kept_bytes += cost(key, row);
        self.kept.insert(key.clone(), row.map(Vec::from));
        if self.is_overrun() {
            self.kept.clear();
        }
    }

    /// `live` is the rows past [`Self::after`], and no writer may run during the call.
    pub fn next_page(
        &mut self,
        mut live: impl Iterator<Item = Result<(RowKey, Vec<u8>), StoreError>>,
    ) -> Result<Page, StoreError> {
        if self.is_overrun() {
            return Err(StoreError::unavailable(
                "over 64 MiB of records changed while it was being read; try again",
            ));
        }
        let (mut page, mut bytes, mut next) = (Page::new(), 0, live.next().transpose()?);
        while bytes < PAGE_BYTES {
            let comes_first = |key: &RowKey| next.as_ref().is_none_or(|(live, _)| key <= live);
            let (key, row) = match self.kept.first_entry().filter(|kept| comes_first(kept.key())) {
                Some(kept) => {
                    let (key, row) = kept.remove_entry();
                    self.kept_bytes -= cost(&key, row.as_deref());
                    (key, row)
                }
                None => match &mut next {
                    Some((key, row)) => (key.clone(), Some(std::mem::take(row))),
                    None => break,
                },
            };
            if next.as_ref().is_some_and(|(live, _)| *live == key) {
                next = live.next().transpose()?;
            }
            self.after.clone_from(&key);
            if let Some(row) = row {
                bytes += cost(&key, Some(&row));
                page.push((key, row));
            }
        }
        Ok(page)
    }

    fn is_overrun(&self) -> bool {
        self.kept_bytes > MAX_KEPT_BYTES
    }
}

fn cost(key: &[u8], row: Option<&[u8]>) -> usize {
    ENTRY_BYTES + key.len() + row.map_or(0, <[u8]>::len)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reader_that_falls_too_far_behind_fails_and_holds_no_memory() {
        let (mut cursor, row) = (Cursor::default(), vec![0; 1 << 20]);
        (1..=64).for_each(|key| cursor.before_change(&vec![key], Some(&row)));
        assert!(cursor.kept.is_empty());
        assert!(cursor.next_page(std::iter::empty()).is_err());
    }
}
