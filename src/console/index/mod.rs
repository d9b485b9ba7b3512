//! A summary of every credential, kept in memory while the console is in use.

pub mod catalog;
pub mod entries;
pub mod summary;
