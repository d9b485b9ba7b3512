//! What an admin sees of hosts and tokens, and does to them.

pub mod fleet;
pub mod summary;
