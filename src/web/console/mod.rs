//! The admins' console: HTML made on the server, one stylesheet, and no script.
//!
//! A page is an `async fn(Desk) -> Answer` in [`pages`], with a line in `layout::SECTIONS` if
//! it belongs in the navigation. `docs/console.md` is the manual.

mod bans;
mod card;
mod catalog;
mod chart;
mod checkup;
mod credential;
mod desk;
mod entrance;
mod host;
mod hosts;
mod index;
mod layout;
mod list;
mod nodes;
mod overview;
mod parts;
mod trail;

use std::sync::Arc;

use actix_web::HttpResponse;
use actix_web::http::Method;
use tokio::sync::Semaphore;

use super::routes::{Route, routes};
use super::visit::{Answer, Visit};
use crate::admin::Installation;
use crate::repository::Repository;
use catalog::Catalog;
use checkup::Checkup;

/// What the pages share. It holds nothing, and does nothing, until an admin comes.
pub struct Console {
    installation: Arc<Installation>,
    catalog: Arc<Catalog>,
    checkup: Arc<Checkup>,
    /// A search holds one of the audit trail's files in memory, so they take turns.
    trail_search: Arc<Semaphore>,
}

impl Console {
    pub fn new(repository: &Arc<Repository>, installation: Installation) -> Self {
        Self {
            installation: Arc::new(installation),
            catalog: Catalog::new(Arc::clone(repository)),
            checkup: Arc::default(),
            trail_search: Arc::new(Semaphore::new(1)),
        }
    }

    /// Never ends.
    pub fn upkeep(&self) -> impl Future<Output = ()> + use<> {
        Arc::clone(&self.catalog).keep()
    }
}

/// Like `routes!`, for handlers that only an admin reaches, and by a POST only from our own form.
macro_rules! for_admins {
    ($($method:ident $path:literal => $handler:path),* $(,)?) => {
        [$(Route {
            method: Method::$method,
            path: $path,
            handler: |visit| Box::pin(desk::admit(visit, $handler)),
        }),*]
    };
}

pub(super) fn pages() -> impl Iterator<Item = Route> {
    let open = routes![
        GET "/" => home,
        GET "/console/" => home,
        GET "/console/style.css" => stylesheet,
        GET "/console/icon.svg" => icon,
        GET "/console/link/{token}" => entrance::follow_link,
        GET "/console/enter" => entrance::enter,
        GET "/console/signed-out" => entrance::signed_out,
    ];
    open.into_iter().chain(for_admins![
        GET "/console" => overview::show,
        GET "/console/credentials" => list::show,
        GET "/console/credentials/{handle}" => credential::show,
        POST "/console/credentials/{handle}" => credential::act,
        GET "/console/bans" => bans::show,
        POST "/console/bans" => bans::act,
        GET "/console/hosts" => hosts::show,
        POST "/console/hosts" => hosts::revoke_token,
        GET "/console/hosts/{id}" => host::show,
        POST "/console/hosts/{id}" => host::act,
        GET "/console/audit" => trail::show,
        POST "/console/sign-out" => entrance::sign_out,
    ])
}

async fn home(_: Visit) -> Answer {
    Ok(layout::redirect("/console"))
}

async fn stylesheet(_: Visit) -> Answer {
    Ok(HttpResponse::Ok().content_type("text/css; charset=utf-8").body(include_str!("style.css")))
}

async fn icon(_: Visit) -> Answer {
    Ok(HttpResponse::Ok().content_type("image/svg+xml").body(include_str!("icon.svg")))
}
