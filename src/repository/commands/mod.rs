//! One actor, in one file, for each command, and the steps that they share.

pub mod change_passphrase;
pub mod destroy;
pub mod get;
pub mod info;
pub mod pending_upload;
pub mod put;
pub mod retrieve;
pub mod store;
pub mod trust_roots;
