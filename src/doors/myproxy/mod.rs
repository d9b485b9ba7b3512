//! The MyProxy port: one actor for each connection. `proto-spec/myproxy.md` has the protocol.

mod connection;
mod conversation;
mod messages;
mod proofs;

pub use connection::Connection;
