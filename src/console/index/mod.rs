//! A summary of every credential, kept in memory while the console is in use.

pub mod entries;
pub mod shared;
pub mod summary;
