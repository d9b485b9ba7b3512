//! Setting a client up.

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::address::Address;
use super::trust::Trust;
use super::{Client, Credential, Error};
use crate::net::gsi::{Connector, locations};
use crate::pki::keys::key::RSA_BITS;
use crate::protocol::DEFAULT_PORT;

/// The settings of a [`Client`]. Start with [`Client::builder`].
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    servers: String,
    trust_directory: Option<PathBuf>,
    vomses: Option<PathBuf>,
    identity: Option<Credential>,
    server_name: Option<String>,
    timeout: Duration,
    /// A dead server or address may hold up the next one for this long.
    pub(crate) patience: Duration,
    pub(crate) default_port: u16,
    pub(crate) key_bits: u32,
    pub(crate) local_ports: Option<RangeInclusive<u16>>,
}

impl Client {
    /// `servers` is `HOST` or `HOST:PORT`, or several joined by commas, to be tried in order.
    pub fn builder(servers: impl Into<String>) -> Builder {
        Builder {
            servers: servers.into(),
            trust_directory: None,
            vomses: None,
            identity: None,
            server_name: None,
            timeout: Duration::from_secs(120),
            patience: Duration::from_secs(10),
            default_port: DEFAULT_PORT,
            key_bits: RSA_BITS,
            local_ports: None,
        }
    }
}

impl Builder {
    /// The credential to connect with. Without one, the client is anonymous.
    pub fn identity(self, credential: &Credential) -> Self {
        Self { identity: Some(credential.clone()), ..self }
    }

    /// The hashed directory of CAs, signing policies and CRLs. The default is
    /// `X509_CERT_DIR`, `~/.globus/certificates` or `/etc/grid-security/certificates`.
    pub fn trust_directory(self, path: impl Into<PathBuf>) -> Self {
        Self { trust_directory: Some(path.into()), ..self }
    }

    /// The file or directory that lists VOs' servers, for [`Get::voms`](super::Get::voms). The
    /// default is `VOMS_USERCONF`, or else `~/.voms/vomses`, `~/.glite/vomses` and `/etc/vomses`.
    pub fn vomses(self, path: impl Into<PathBuf>) -> Self {
        Self { vomses: Some(path.into()), ..self }
    }

    /// The name that the server's certificate must have, such as `/DC=org/DC=example/CN=repository`.
    /// By default the certificate must be for the host that was dialled.
    pub fn server_name(self, name: impl Into<String>) -> Self {
        Self { server_name: Some(name.into()), ..self }
    }

    /// The most that one request may take, connecting included. The default is two minutes.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Checks the settings. It touches neither the network nor the disk.
    pub fn build(self) -> Result<Client, Error> {
        const A_YEAR: Duration = Duration::from_secs(365 * 24 * 3600);
        Ok(Client {
            servers: Address::parse_list(&self.servers, self.default_port)?.into(),
            trust: Arc::new(Trust::new(
                self.trust_directory.unwrap_or_else(locations::trust_directory),
            )),
            connector: Connector::new(self.identity.as_ref().map(|identity| &identity.0))?,
            identity: self.identity,
            server_name: self.server_name,
            timeout: self.timeout.min(A_YEAR),
            patience: self.patience,
            key_bits: self.key_bits,
            vomses: locations::vomses(self.vomses).into(),
            local_ports: self.local_ports,
        })
    }
}
