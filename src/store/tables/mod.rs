//! What the rows hold.

pub(super) mod bans;
pub(super) mod credentials;
pub(super) mod crypt;
pub(super) mod documents;
pub(super) mod record;
pub(super) mod revisions;
mod serials;
mod shortcuts;

use super::seal::RowName;

/// The first byte of a row's key. Numbers are never reused.
#[derive(Clone, Copy)]
pub enum Table {
    Meta = 0,
    Credentials = 1,
    Counters = 2,
    Markers = 3,
    Documents = 4,
    Shortcuts = 5,
}

impl Table {
    pub(super) fn row(self, group: &[u8], member: &[u8]) -> RowName {
        RowName { table: self as u8, group: group.into(), member: member.into() }
    }
}
