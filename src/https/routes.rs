//! Which handler answers which request.

use std::collections::BTreeMap;
use std::sync::Arc;

use actix_web::HttpRequest;
use actix_web::http::{Method, StatusCode, header};
use actix_web::web::{self, Payload, ServiceConfig};
use futures_util::future::LocalBoxFuture;

use super::problem::Problem;
use super::request::{Answer, HttpsRequest, handle};

#[derive(Clone)]
pub struct Route {
    pub method: Method,
    pub path: &'static str,
    pub handler: Arc<dyn Fn(HttpsRequest) -> LocalBoxFuture<'static, Answer> + Send + Sync>,
}

/// `routes![GET "/path" => handler, …]`, where a handler is an `async fn(HttpsRequest) -> Answer`.
/// With `routes![state; …]` it first takes a reference to what that `Arc` holds.
macro_rules! routes {
    ($($method:ident $path:literal => $handler:expr),* $(,)?) => {
        vec![$($crate::https::Route {
            method: actix_web::http::Method::$method,
            path: $path,
            handler: std::sync::Arc::new(|request| Box::pin($handler(request))),
        }),*]
    };
    ($state:expr; $($method:ident $path:literal => $handler:expr),* $(,)?) => {
        vec![$({
            let state = std::sync::Arc::clone(&$state);
            $crate::https::Route {
                method: actix_web::http::Method::$method,
                path: $path,
                handler: std::sync::Arc::new(move |request| {
                    let state = std::sync::Arc::clone(&state);
                    Box::pin(async move { $handler(&state, request).await })
                }),
            }
        }),*]
    };
}
pub(crate) use routes;

pub(super) fn install(app: &mut ServiceConfig, all: &[Route]) {
    let mut by_path = BTreeMap::<_, Vec<_>>::new();
    all.iter().cloned().for_each(|route| by_path.entry(route.path).or_default().push(route));
    // In this order a plain segment is tried before a `{name}` in the same place.
    for (path, routes) in by_path {
        let allowed =
            routes.iter().map(|route| route.method.as_str()).collect::<Vec<_>>().join(", ");
        let mut resource = web::resource(path).default_service(web::to(
            move |request: HttpRequest, payload: Payload| {
                let allowed = allowed.clone();
                handle(request, payload, async move |_| wrong_method(&allowed))
            },
        ));
        for Route { method, handler, .. } in routes {
            let answer = move |request: HttpRequest, payload: Payload| {
                let handler = Arc::clone(&handler);
                handle(request, payload, move |request| handler(request))
            };
            resource = resource.route(web::method(method).to(answer));
        }
        app.service(resource);
    }
    app.default_service(web::to(|request: HttpRequest, payload: Payload| {
        handle(request, payload, async |_| {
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
