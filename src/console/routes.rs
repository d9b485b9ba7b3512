//! Which page answers which request.

use std::sync::Arc;

use actix_web::HttpResponse;

use super::pages::{
    audit, bans, credential, credentials, host, hosts, overview, selection, sign_in, tokens,
};
use super::request::admit;
use super::{Console, layout};
use crate::https::{Answer, HttpsRequest, Route, routes};

/// Like `routes!`, for handlers that only an admin reaches, and by a POST only from our own form.
macro_rules! for_admins {
    ($console:expr; $($method:ident $path:literal => $page:path),* $(,)?) => {
        routes![$console; $($method $path => (|console, request| admit(console, request, $page))),*]
    };
}

impl Console {
    pub fn routes(self: Arc<Self>) -> Vec<Route> {
        let mut all = routes![
            GET "/" => home,
            GET "/console/" => home,
            GET "/console/style.css" => stylesheet,
            GET "/console/icon.svg" => icon,
            GET "/console/link/{token}" => sign_in::follow_link,
            GET "/console/enter" => sign_in::enter,
            GET "/console/signed-out" => sign_in::signed_out,
        ];
        all.extend(for_admins![self;
            GET "/console" => overview::show,
            GET "/console/credentials" => credentials::show,
            GET "/console/credentials/all" => selection::show,
            POST "/console/credentials/all" => selection::act,
            GET "/console/credentials/{handle}" => credential::show,
            POST "/console/credentials/{handle}" => credential::act,
            GET "/console/bans" => bans::show,
            POST "/console/bans" => bans::act,
            GET "/console/hosts" => hosts::show,
            POST "/console/hosts" => tokens::revoke,
            POST "/console/hosts/token" => tokens::create,
            GET "/console/hosts/{id}" => host::show,
            POST "/console/hosts/{id}" => host::act,
            GET "/console/audit" => audit::show,
            POST "/console/sign-out" => sign_in::sign_out,
        ]);
        all
    }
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
