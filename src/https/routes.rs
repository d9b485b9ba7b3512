//! Which handler answers which request.

use std::collections::BTreeMap;

use actix_web::http::{Method, StatusCode, header};
use actix_web::web::{self, Payload, ServiceConfig};
use actix_web::{HttpRequest, HttpResponse};
use futures_util::future::LocalBoxFuture;

use super::problem::Problem;
use super::request::{Answer, HttpsRequest, attend};
use crate::console;
use crate::doors::api::{credentials, proxies};
use crate::doors::attested::routes::{attestations, registrar};
use crate::doors::enrolled::routes::{glpi, managed, signed};
use crate::doors::portal;
use crate::server::health;

const OPENAPI: &str = include_str!("../../proto-spec/openapi.json");

pub struct Route {
    pub method: Method,
    pub path: &'static str,
    pub handler: fn(HttpsRequest) -> LocalBoxFuture<'static, Answer>,
}

/// `routes![GET "/path" => handler, …]`, where a handler is an `async fn(Visit) -> Answer`.
macro_rules! routes {
    ($($method:ident $path:literal => $handler:path),* $(,)?) => {
        vec![$($crate::https::routes::Route {
            method: actix_web::http::Method::$method,
            path: $path,
            handler: |request| Box::pin($handler(request)),
        }),*]
    };
}
pub(crate) use routes;

/// The routes that the OpenAPI document describes.
fn documented() -> Vec<Route> {
    routes![
        POST "/api/v1/proxies" => proxies::draw,
        GET "/api/v1/credentials" => credentials::list,
        PATCH "/api/v1/credentials" => credentials::change_passphrase,
        DELETE "/api/v1/credentials" => credentials::destroy,
        POST "/api/v1/delegations" => credentials::begin_upload,
        POST "/api/v1/credentials" => credentials::finish_upload,
        GET "/api/v1/openapi.json" => openapi,
        POST "/api/tokens" => portal::routes::create,
        DELETE "/api/tokens/{token}" => portal::routes::delete,
        POST "/glpi" => glpi::register,
        POST "/api/heartbeat" => signed::heartbeat,
        POST "/api/sysinfo" => signed::facts,
        POST "/api/unattended-password" => signed::password,
        POST "/api/agent/exec-result" => signed::order_result,
        POST "/api/agent/login-event" => signed::logins,
        POST "/api/agent/metrics" => signed::metrics,
        POST "/api/agent/perf-events" => signed::events,
        PUT "/api/peers/{id}/managed" => managed::set_managed,
        GET "/version" => registrar::version,
        POST "/v2.{minor}/agents/{id}" => registrar::register,
        PUT "/v2.{minor}/agents/{id}" => registrar::activate,
        PUT "/v2.{minor}/agents/{id}/activate" => registrar::activate,
        POST "/v2.{minor}/agents/{id}/activate" => registrar::activate,
        POST "/v3.0/sessions" => registrar::open_session,
        PATCH "/v3.0/sessions/{session}" => registrar::prove,
        POST "/v3.0/agents/{id}/attestations" => attestations::begin,
        PATCH "/v3.0/agents/{id}/attestations/{index}" => attestations::finish,
        GET "/healthz" => health::check,
        HEAD "/healthz" => health::check,
        GET "/metrics" => health::metrics,
    ]
}

fn all() -> impl Iterator<Item = Route> {
    documented().into_iter().chain(console::pages())
}

pub(super) fn install(app: &mut ServiceConfig) {
    let mut by_path = BTreeMap::<_, Vec<_>>::new();
    all().for_each(|route| by_path.entry(route.path).or_default().push(route));
    // In this order a plain segment is tried before a `{name}` in the same place.
    for (path, routes) in by_path {
        let allowed =
            routes.iter().map(|route| route.method.as_str()).collect::<Vec<_>>().join(", ");
        let mut resource = web::resource(path).default_service(web::to(
            move |request: HttpRequest, payload: Payload| {
                let allowed = allowed.clone();
                attend(request, payload, async move |_| wrong_method(&allowed))
            },
        ));
        for Route { method, handler, .. } in routes {
            let answer =
                move |request: HttpRequest, payload: Payload| attend(request, payload, handler);
            resource = resource.route(web::method(method).to(answer));
        }
        app.service(resource);
    }
    app.default_service(web::to(|request: HttpRequest, payload: Payload| {
        attend(request, payload, async |_| {
            Err(Problem::not_found("There is no such route. /api/v1/openapi.json lists them."))
        })
    }));
}

fn wrong_method(allowed: &str) -> Answer {
    let message = format!("This route takes only {allowed}.");
    let mut response =
        Problem::new(StatusCode::METHOD_NOT_ALLOWED, "bad_request", message).into_response();
    if let Ok(value) = allowed.parse() {
        response.headers_mut().insert(header::ALLOW, value);
    }
    Ok(response)
}

async fn openapi(_: HttpsRequest) -> Answer {
    Ok(HttpResponse::Ok().content_type("application/json").body(OPENAPI))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn the_openapi_document_has_exactly_the_routes() {
        let document: serde_json::Value = serde_json::from_str(OPENAPI).unwrap();
        let mut described = BTreeSet::new();
        for (path, methods) in document["paths"].as_object().unwrap() {
            let methods = methods.as_object().unwrap().keys();
            described.extend(methods.map(|method| format!("{} {path}", method.to_uppercase())));
        }
        let served =
            documented().into_iter().map(|route| format!("{} {}", route.method, route.path));
        assert_eq!(described, served.collect());
    }
}
