//! The admins' console: HTML made on the server, one stylesheet, and no script.
//!
//! A page is an `async fn(AdminRequest) -> Answer` in `routes.rs`, with a line in `layout::SECTIONS` if
//! it belongs in the navigation. `docs/reference/console.md` is the manual.

mod chart;
mod findings;
mod index;
mod layout;
mod pages;
mod parts;
mod paths;
mod request;
mod routes;

use std::sync::Arc;

use tokio::sync::Semaphore;

use crate::admin::Installation;
use crate::repository::Repository;
use findings::FindingsCache;
use index::shared::SharedIndex;

/// What the pages share. It holds nothing, and does nothing, until an admin comes.
pub struct Console {
    repository: Arc<Repository>,
    installation: Arc<Installation>,
    shared_index: Arc<SharedIndex>,
    findings_cache: Arc<FindingsCache>,
    /// A search holds one of the audit trail's files in memory, so they take turns.
    trail_search: Arc<Semaphore>,
}

impl Console {
    pub fn new(repository: &Arc<Repository>, installation: Installation) -> Self {
        Self {
            repository: Arc::clone(repository),
            installation: Arc::new(installation),
            shared_index: SharedIndex::new(Arc::clone(repository)),
            findings_cache: Arc::default(),
            trail_search: Arc::new(Semaphore::new(1)),
        }
    }

    /// Never ends.
    pub fn upkeep(&self) -> impl Future<Output = ()> + use<> {
        Arc::clone(&self.shared_index).keep()
    }
}
