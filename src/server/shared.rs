//! What the listeners, the workers and the reloading thread share.

use std::sync::Arc;

use crate::net::admission::Admission;
use crate::repository::Repository;

pub(super) struct Shared {
    pub repository: Arc<Repository>,
    pub acceptor: Arc<parking_lot::RwLock<crate::net::gsi::Acceptor>>,
    pub admission: Arc<Admission>,
}
