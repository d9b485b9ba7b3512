//! The only code that touches a stored credential: one actor for each command.
//!
//! A command is one or two [`Step`]s, split where the client must speak. Every
//! front door sends the same steps, so all share one policy and one log.

mod certify;
pub mod change_passphrase;
mod deposit;
pub mod destroy;
mod dispatch;
pub mod explain;
mod extensions;
pub mod get;
pub mod info;
mod password;
pub mod put;
mod refusal;
mod release;
pub mod retrieve;
mod serial_file;
pub mod store;
pub mod trust_roots;
mod work;

pub use dispatch::{Call, Commands, Step};
pub use refusal::Refusal;
pub use release::{Authorization, Claim};

use std::sync::Arc;

use parking_lot::RwLock;

use crate::config::Config;
use crate::pki::TrustStore;
use crate::store::Store;
use work::Work;

/// What an operator can change while the server runs. A step sees one version of it.
#[derive(Clone)]
pub struct Site {
    pub config: Arc<Config>,
    pub trust: Arc<TrustStore>,
}

/// What the command actors share.
pub struct Repository {
    store: Store,
    site: RwLock<Site>,
    key_bits: u32,
    work: Work,
    trust_roots: trust_roots::Cache,
}

impl Repository {
    pub fn new(store: Store, site: Site, key_bits: u32) -> Arc<Self> {
        let work = Work::new(&site.config.limits);
        Arc::new(Self {
            store,
            site: RwLock::new(site),
            key_bits,
            work,
            trust_roots: trust_roots::Cache::default(),
        })
    }

    pub fn site(&self) -> Site {
        self.site.read().clone()
    }

    pub fn set_site(&self, site: Site) {
        *self.site.write() = site;
    }
}

#[cfg(test)]
mod tests;
