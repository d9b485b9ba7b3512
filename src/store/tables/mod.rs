//! What the rows hold.

pub(super) mod bans;
pub(super) mod credentials;
pub(super) mod crypt;
pub(super) mod documents;
pub(super) mod record;
pub(super) mod revisions;
mod serials;
mod shortcuts;
