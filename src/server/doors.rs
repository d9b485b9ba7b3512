//! The list of doors on the HTTPS port, and all that is served there.

use std::sync::Arc;

use tokio::task::JoinSet;

use super::health;
use super::options::Options;
use super::shared::Shared;
use crate::console::Console;
use crate::doors::api::Api;
use crate::doors::attested::Nodes;
use crate::doors::enrolled::EnrolledHosts;
use crate::doors::portal::Portals;
use crate::doors::token::Bearers;
use crate::https::{Authenticator, Route, routes};
use crate::repository::Repository;

/// In the order in which they are asked whether a proof is theirs.
fn doors(repository: &Arc<Repository>) -> Vec<Arc<dyn Authenticator>> {
    vec![
        Arc::new(EnrolledHosts),
        // Before nodes, which take any token with a dot.
        Bearers::new(repository),
        Nodes::new(repository),
        // Last, since it takes any token that is left.
        Arc::new(Portals),
    ]
}

/// Starts what the routes need in the background.
pub(super) fn open(
    shared: &Arc<Shared>,
    options: &Options,
    background_tasks: &mut JoinSet<()>,
) -> Arc<[Route]> {
    let doors = doors(&shared.repository);
    for door in &doors {
        background_tasks.spawn_local(Arc::clone(door).upkeep());
    }
    let console = Arc::new(Console::new(&shared.repository, options.installation()));
    background_tasks.spawn(console.upkeep());
    [documented(shared, doors), console.routes()].concat().into()
}

/// The routes that the OpenAPI document describes.
fn documented(shared: &Arc<Shared>, doors: Vec<Arc<dyn Authenticator>>) -> Vec<Route> {
    let mut all: Vec<_> = doors.iter().cloned().flat_map(Authenticator::routes).collect();
    all.extend(Arc::new(Api { doors }).routes());
    all.extend(routes![shared;
        GET "/healthz" => health::check,
        HEAD "/healthz" => health::check,
        GET "/metrics" => health::metrics,
    ]);
    all
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use std::path::Path;

    use super::*;
    use crate::audit::Audit;
    use crate::config::{Config, TlsVersion};
    use crate::doors::api::OPENAPI;
    use crate::net::admission::Admission;
    use crate::net::gsi::Acceptor;
    use crate::pki::TrustStore;
    use crate::pki::fuzz::OWNER;
    use crate::repository::Site;
    use crate::store::StorageDirectory;

    async fn shared(directory: &Path) -> Arc<Shared> {
        let (mut config, trust) = (Config::default(), TrustStore::load(directory).unwrap());
        config.limits.key_pool_size = 0;
        let acceptor = Arc::new(Acceptor::new(&OWNER, &trust, TlsVersion::V1_3).unwrap().into());
        let storage = directory.join("store");
        let store = StorageDirectory::configured(&storage, &config).open().await.unwrap();
        let site = Site::new(config.into(), trust.into());
        let repository =
            Repository::start(store, Audit::start(&storage).unwrap(), site, 2048).unwrap();
        Arc::new(Shared { repository, acceptor, admission: Admission::new() })
    }

    #[tokio::test]
    async fn the_openapi_document_has_exactly_the_routes() {
        let document: serde_json::Value = serde_json::from_str(OPENAPI).unwrap();
        let mut described = BTreeSet::new();
        for (path, methods) in document["paths"].as_object().unwrap() {
            let methods = methods.as_object().unwrap().keys();
            described.extend(methods.map(|method| format!("{} {path}", method.to_uppercase())));
        }
        let directory = tempfile::tempdir().unwrap();
        let shared = shared(directory.path()).await;
        let routes = documented(&shared, doors(&shared.repository));
        let served = routes.iter().map(|route| format!("{} {}", route.method, route.path));
        assert_eq!(described, served.collect());
    }
}
