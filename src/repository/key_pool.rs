//! RSA keys made ahead of need, while the processor has nothing better to do.
//!
//! Taking a key moves it out, so none can serve twice. None is ever written to disk unused.

use std::io;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex};

use crate::pki::PkiError;
use crate::pki::issue::proxy;
use crate::pki::keys::key::{self, PrivateKey};

/// The pool starts this small and doubles whenever it runs dry, so a quiet server makes few keys.
const FIRST_TARGET: usize = 2;
const LOWEST_PRIORITY: i32 = 19;

pub(super) struct FreshKey {
    pub key: PrivateKey,
    /// DER.
    pub certificate_request: Vec<u8>,
}

impl FreshKey {
    pub fn generate(bits: u32) -> Result<Self, PkiError> {
        let key = key::generate_rsa(bits)?;
        Ok(Self { certificate_request: proxy::request(&key)?, key })
    }
}

/// Its thread ends when it is dropped.
pub(super) struct KeyPool {
    pub bits: u32,
    limit: usize,
    shared: Arc<Shared>,
}

struct Shared {
    stock: Mutex<Stock>,
    wanted: Condvar,
}

struct Stock {
    keys: Vec<FreshKey>,
    /// Zero once the pool is dropped.
    target: usize,
}

impl KeyPool {
    pub fn start(bits: u32, limit: usize) -> io::Result<Self> {
        let stock = Stock { keys: Vec::new(), target: FIRST_TARGET.min(limit) };
        let shared = Arc::new(Shared { stock: stock.into(), wanted: Condvar::new() });
        let filler = Arc::clone(&shared);
        std::thread::Builder::new().name("key pool".into()).spawn(move || filler.fill(bits))?;
        Ok(Self { bits, limit, shared })
    }

    pub fn take(&self) -> Option<FreshKey> {
        let mut stock = self.shared.stock.lock();
        let key = stock.keys.pop();
        if key.is_none() {
            stock.target = (2 * stock.target).min(self.limit);
        }
        self.shared.wanted.notify_one();
        key
    }
}

impl Drop for KeyPool {
    fn drop(&mut self) {
        self.shared.stock.lock().target = 0;
        self.shared.wanted.notify_one();
    }
}

impl Shared {
    fn fill(&self, bits: u32) {
        // On Linux this lowers the one thread.
        let _ = rustix::process::nice(LOWEST_PRIORITY);
        while self.wait_for_room() {
            match FreshKey::generate(bits) {
                Ok(key) => self.stock.lock().keys.push(key),
                Err(error) => return tracing::error!("keys will be made on demand: {error}"),
            }
        }
    }

    /// False when no more keys will be wanted.
    fn wait_for_room(&self) -> bool {
        let mut stock = self.stock.lock();
        self.wanted
            .wait_while(&mut stock, |stock| stock.target > 0 && stock.keys.len() >= stock.target);
        stock.target > 0
    }
}
