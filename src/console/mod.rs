//! The admins' console: HTML made on the server, one stylesheet, and no script.
//!
//! A page is an `async fn(Desk) -> Answer` in [`pages`], with a line in `layout::SECTIONS` if
//! it belongs in the navigation. `docs/console.md` is the manual.

mod chart;
mod findings;
mod index;
mod layout;
mod pages;
mod parts;
mod request;

use std::sync::Arc;

use actix_web::HttpResponse;
use actix_web::http::Method;
use tokio::sync::Semaphore;

use crate::admin::Installation;
use crate::https::routes::routes;
use crate::https::{Answer, HttpsRequest, Route};
use crate::repository::Repository;
use findings::FindingsCache;
use index::shared::SharedIndex;

/// What the pages share. It holds nothing, and does nothing, until an admin comes.
pub struct Console {
    installation: Arc<Installation>,
    shared_index: Arc<SharedIndex>,
    findings_cache: Arc<FindingsCache>,
    /// A search holds one of the audit trail's files in memory, so they take turns.
    trail_search: Arc<Semaphore>,
}

impl Console {
    pub fn new(repository: &Arc<Repository>, installation: Installation) -> Self {
        Self {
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

/// Like `routes!`, for handlers that only an admin reaches, and by a POST only from our own form.
macro_rules! for_admins {
    ($($method:ident $path:literal => $handler:path),* $(,)?) => {
        [$(Route {
            method: Method::$method,
            path: $path,
            handler: |request| Box::pin(request::admit(request, $handler)),
        }),*]
    };
}

pub(super) fn pages() -> impl Iterator<Item = Route> {
    let open = routes![
        GET "/" => home,
        GET "/console/" => home,
        GET "/console/style.css" => stylesheet,
        GET "/console/icon.svg" => icon,
        GET "/console/link/{token}" => pages::sign_in::follow_link,
        GET "/console/enter" => pages::sign_in::enter,
        GET "/console/signed-out" => pages::sign_in::signed_out,
    ];
    open.into_iter().chain(for_admins![
        GET "/console" => pages::overview::show,
        GET "/console/credentials" => pages::credentials::show,
        GET "/console/credentials/{handle}" => pages::credential::show,
        POST "/console/credentials/{handle}" => pages::credential::act,
        GET "/console/bans" => pages::bans::show,
        POST "/console/bans" => pages::bans::act,
        GET "/console/hosts" => pages::hosts::show,
        POST "/console/hosts" => pages::hosts::revoke_token,
        GET "/console/hosts/{id}" => pages::host::show,
        POST "/console/hosts/{id}" => pages::host::act,
        GET "/console/audit" => pages::audit::show,
        POST "/console/sign-out" => pages::sign_in::sign_out,
    ])
}

async fn home(_: HttpsRequest) -> Answer {
    Ok(layout::redirect("/console"))
}

async fn stylesheet(_: HttpsRequest) -> Answer {
    Ok(HttpResponse::Ok().content_type("text/css; charset=utf-8").body(include_str!("style.css")))
}

async fn icon(_: HttpsRequest) -> Answer {
    Ok(HttpResponse::Ok().content_type("image/svg+xml").body(include_str!("icon.svg")))
}
