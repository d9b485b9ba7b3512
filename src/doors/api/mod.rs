//! The JSON API: the repository's commands over HTTPS, for the holder of a certificate or of
//! another door's proof.

mod authenticate;
mod credentials;
mod proxies;

pub use authenticate::Api;

use std::sync::Arc;

use actix_web::HttpResponse;

use crate::https::{Answer, HttpsRequest, Route, routes};

pub const OPENAPI: &str = include_str!("../../../proto-spec/openapi.json");

impl Api {
    pub fn routes(self: Arc<Self>) -> Vec<Route> {
        let mut all = routes![self;
            POST "/api/v1/proxies" => proxies::draw,
            POST "/api/v1/certificates" => proxies::certify,
            GET "/api/v1/credentials" => credentials::list,
            PATCH "/api/v1/credentials" => credentials::change_passphrase,
            DELETE "/api/v1/credentials" => credentials::destroy,
            POST "/api/v1/delegations" => credentials::begin_upload,
            POST "/api/v1/credentials" => credentials::finish_upload,
        ];
        all.extend(routes![GET "/api/v1/openapi.json" => openapi]);
        all
    }
}

async fn openapi(_: HttpsRequest) -> Answer {
    Ok(HttpResponse::Ok().content_type("application/json").body(OPENAPI))
}
