//! A summary of every credential, kept in memory while the console is in use.

pub mod entries;
pub mod search;
pub mod shared;
pub mod summary;
