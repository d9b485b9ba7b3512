//! Portals, which vouch for their users with Guacamole's encrypted JSON.
//!
//! `proto-spec/tickets.md` describes the format.

mod authenticator;
mod envelope;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
pub mod routes;
mod session;
mod ticket;

pub use authenticator::Portals;
pub use envelope::{new_key, seal};
pub use session::{Bearer, TicketError};
pub use ticket::Ticket;
