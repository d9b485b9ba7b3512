//! What the doors on the HTTPS port share: connections, one request, its errors and its proofs.
//!
//! A handler takes an [`HttpsRequest`] and holds no rules. It turns a proof into a caller, sends
//! steps, and words what they return. `docs/reference/https.md` is the manual.

mod admins;
mod authenticator;
mod bans;
mod connection;
mod pacing;
mod peer;
mod problem;
mod proofs;
mod request;
pub mod routes;

pub use admins::{Administrator, BY_LINK, SESSION_COOKIE, admit_admin, operator};
pub use authenticator::{Authenticator, Intent, SignableBody};
pub use bans::{record_ban, refuse_banned};
pub use connection::HttpServer;
pub use problem::Problem;
pub use proofs::{bearer_token, certificate_holder, check_same_origin, cookie};
pub use request::{Answer, HttpsRequest, parse_json};
pub use routes::Route;
pub(crate) use routes::routes;
