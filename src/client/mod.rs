//! A client for any MyProxy server.

mod address;
mod error;
mod get;
mod session;
mod upload;

pub use error::Error;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use crate::gsi::Connector;
use crate::pki::{Signer, TrustStore};
use address::Address;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(120);

/// Each request makes its own connection. Cheap to clone.
#[derive(Clone)]
pub struct Client {
    servers: Arc<[Address]>,
    trust: Arc<TrustStore>,
    connector: Connector,
    timeout: Duration,
}

impl Client {
    /// `servers` is `HOST[:PORT]`, or several joined by commas, to be tried in order.
    pub fn new(
        servers: &str,
        trust_directory: &Path,
        identity: Option<&Signer>,
    ) -> Result<Self, Error> {
        Ok(Self {
            servers: Address::parse_list(servers, crate::protocol::DEFAULT_PORT)?.into(),
            trust: TrustStore::load(trust_directory)?.into(),
            connector: Connector::new(identity)?,
            timeout: DEFAULT_TIMEOUT,
        })
    }
}
