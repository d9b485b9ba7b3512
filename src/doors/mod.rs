//! One folder for each way to prove who you are, with its messages, routes, state and admin tasks.
//!
//! A door turns a proof into a `Caller`, and holds no rule about credentials. None imports another.

pub mod api;
pub mod attested;
pub mod enrolled;
pub mod myproxy;
pub mod portal;
pub mod token;
