//! Which handler answers which request.

use std::collections::BTreeMap;

use actix_web::http::{Method, StatusCode, header};
use actix_web::web::{self, Payload, ServiceConfig};
use actix_web::{HttpRequest, HttpResponse};
use futures_util::future::LocalBoxFuture;

use super::problem::Problem;
use super::visit::{Answer, Visit, attend};
use super::{
    agents, attestations, console, credentials, glpi, health, keylime, peers, proxies, tokens,
};

const OPENAPI: &str = include_str!("../../proto-spec/openapi.json");

pub(super) struct Route {
    pub method: Method,
    pub path: &'static str,
    pub handler: fn(Visit) -> LocalBoxFuture<'static, Answer>,
}

/// `routes![GET "/path" => handler, …]`, where a handler is an `async fn(Visit) -> Answer`.
macro_rules! routes {
    ($($method:ident $path:literal => $handler:path),* $(,)?) => {
        vec![$($crate::web::routes::Route {
            method: actix_web::http::Method::$method,
            path: $path,
            handler: |visit| Box::pin($handler(visit)),
        }),*]
    };
}
pub(super) use routes;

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
        POST "/api/tokens" => tokens::create,
        DELETE "/api/tokens/{token}" => tokens::delete,
        POST "/glpi" => glpi::register,
        POST "/api/heartbeat" => agents::heartbeat,
        POST "/api/sysinfo" => agents::facts,
        POST "/api/unattended-password" => agents::password,
        POST "/api/agent/exec-result" => agents::order_result,
        POST "/api/agent/login-event" => agents::logins,
        POST "/api/agent/metrics" => agents::metrics,
        POST "/api/agent/perf-events" => agents::events,
        PUT "/api/peers/{id}/managed" => peers::set_managed,
        GET "/version" => keylime::version,
        POST "/v2.{minor}/agents/{id}" => keylime::register,
        PUT "/v2.{minor}/agents/{id}" => keylime::activate,
        PUT "/v2.{minor}/agents/{id}/activate" => keylime::activate,
        POST "/v2.{minor}/agents/{id}/activate" => keylime::activate,
        POST "/v3.0/sessions" => keylime::open_session,
        PATCH "/v3.0/sessions/{session}" => keylime::prove,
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

async fn openapi(_: Visit) -> Answer {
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
