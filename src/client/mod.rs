//! An async client for any MyProxy server. It needs a Tokio runtime.
//!
//! ```no_run
//! use std::time::Duration;
//!
//! use procura::client::{Client, Credential};
//!
//! # async fn log_in(typed: String) -> Result<(), procura::client::Error> {
//! let portal = Credential::load("portal.pem")?;
//! let client = Client::builder("myproxy.example.org").identity(&portal).build()?;
//!
//! let proxy = client.get("owner").passphrase(typed).lifetime(Duration::from_secs(3600)).send().await?;
//! proxy.save("proxy.pem")?;
//! # Ok(())
//! # }
//! ```
//!
//! Nothing is sent to a server until its chain and its name have been verified.
//! Every request ends within the [time-out](Builder::timeout), and no reply can
//! take more than a fixed amount of memory.

#![deny(missing_docs)]

mod address;
pub(crate) mod bootstrap;
mod builder;
mod connect;
mod credential;
mod error;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod get;
#[cfg(feature = "tokens")]
mod https;
mod manage;
mod session;
mod trust;
mod upload;
mod verify;
mod voms;

pub(crate) use connect::dial;
#[cfg(feature = "server")]
pub(crate) use https::error::HttpsError;
#[cfg(feature = "server")]
pub(crate) use https::issuer::Issuer;
#[cfg(feature = "server")]
pub(crate) use https::{HttpsClient, Response, post};
pub(crate) use verify::WRONG_SERVER;
pub(crate) use voms::ANSWER_TIME as VOMS_ANSWER_TIME;

pub use crate::base::secret::Secret;
pub use builder::Builder;
pub use credential::Credential;
pub use error::Error;
pub use get::{Get, Retrieve};
#[cfg(feature = "tokens")]
pub use https::{sign_in::SignIn, token::AccessToken};
pub use manage::Info;
pub use upload::Upload;

use std::fmt;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use crate::net::gsi::Connector;
use crate::protocol::CredentialId;
use address::Address;
use trust::Trust;

/// Talks to one server, or to the first of several that answers.
///
/// Each request makes its own connection, so one client can serve many tasks.
/// It is cheap to clone, and follows changes to its trust directory.
#[derive(Clone)]
pub struct Client {
    servers: Arc<[Address]>,
    trust: Arc<Trust>,
    connector: Connector,
    identity: Option<Credential>,
    server_name: Option<String>,
    timeout: Duration,
    patience: Duration,
    key_bits: u32,
    vomses: Arc<[PathBuf]>,
    local_ports: Option<RangeInclusive<u16>>,
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client")
            .field("servers", &self.servers)
            .field("identity", &self.identity)
            .finish_non_exhaustive()
    }
}

/// Where a server files a credential. A plain username converts to its unnamed slot.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Slot(pub(crate) CredentialId);

impl Slot {
    /// One of several credentials under a username.
    pub fn named(username: &str, name: &str) -> Self {
        Self(CredentialId::new(username, Some(name.into())))
    }
}

impl From<&str> for Slot {
    fn from(username: &str) -> Self {
        Self(CredentialId::new(username, None))
    }
}

/// For work that would stall the caller's other tasks.
async fn off_thread<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    tokio::task::spawn_blocking(work).await.map_err(|error| Error::Invalid(error.to_string()))?
}
