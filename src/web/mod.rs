//! The HTTPS port: a second front door to the same command actors.
//!
//! A handler takes a [`Visit`](visit::Visit) and holds no rules. It turns a proof into a
//! caller, sends steps, and words what they return. `docs/https.md` is the manual.

mod admins;
mod agents;
mod attestations;
mod bans;
mod connection;
mod console;
mod credentials;
mod glpi;
mod health;
mod identity;
mod keylime;
mod pacing;
mod peers;
mod problem;
mod proxies;
mod routes;
mod tokens;
mod visit;

pub use connection::Door;
pub use console::Console;

use std::sync::Arc;

use parking_lot::RwLock;

use crate::admission::Admission;
use crate::gsi::Acceptor;
use crate::hosts::attested::Nodes;
use crate::repository::Repository;

/// What the routes share, across all threads.
pub struct Web {
    pub repository: Arc<Repository>,
    pub admission: Arc<Admission>,
    pub acceptor: Arc<RwLock<Acceptor>>,
    pub console: Console,
    pub nodes: Arc<Nodes>,
}
