//! The HTTPS port: a second front door to the same command actors.
//!
//! A handler takes a [`HttpsRequest`](request::Visit) and holds no rules. It turns a proof into a
//! caller, sends steps, and words what they return. `docs/https.md` is the manual.

mod admins;
mod bans;
mod connection;
mod pacing;
mod problem;
pub mod request;
pub mod routes;

pub use crate::console::Console;
pub use admins::{Administrator, BY_LINK, SESSION_COOKIE};
pub use connection::HttpServer;
pub use problem::Problem;
pub use request::{Answer, HttpsRequest};
pub use routes::Route;

use std::sync::Arc;

use parking_lot::RwLock;

use crate::doors::attested::Nodes;
use crate::net::admission::Admission;
use crate::net::gsi::Acceptor;
use crate::repository::Repository;

/// What the routes share, across all threads.
pub struct Web {
    pub repository: Arc<Repository>,
    pub admission: Arc<Admission>,
    pub acceptor: Arc<RwLock<Acceptor>>,
    pub console: Console,
    pub nodes: Arc<Nodes>,
}
