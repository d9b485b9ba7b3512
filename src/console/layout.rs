//! What surrounds every page: its headers, the navigation, and the pages for those kept out.

use actix_web::HttpResponse;
use actix_web::http::{Method, StatusCode, header};
use maud::{DOCTYPE, Markup, html};

use super::parts::{form, text};
use crate::https::{Administrator, HttpsRequest, Problem};

const POLICY: &str = "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; \
                      base-uri 'none'; frame-ancestors 'none'";

/// Each one's path, its name, and its icon as an SVG path on a square of 20.
const SECTIONS: &[(&str, &str, &str)] = &[
    ("/console", "Overview", "M4 16v-5M8 16V4M12 16V8M16 16v-3"),
    (
        "/console/credentials",
        "Credentials",
        "M9.5 10.5a3.5 3.5 0 1 0-5 5 3.5 3.5 0 0 0 5-5L16 4M14 6l2.5 2.5",
    ),
    ("/console/bans", "Bans", "M10 3a7 7 0 1 0 0 14 7 7 0 0 0 0-14M5 5l10 10"),
    ("/console/hosts", "Hosts", "M3 4h14v5H3zM3 11h14v5H3zM6 6.5h.5M6 13.5h.5"),
    ("/console/audit", "Audit trail", "M8 5h9M8 10h9M8 15h9M3.5 5H4M3.5 10H4M3.5 15H4"),
];

/// `path` says which section to mark.
pub fn page(
    status: StatusCode,
    admin: &Administrator,
    path: &str,
    title: &str,
    content: Markup,
) -> HttpResponse {
    let current = SECTIONS.iter().map(|(start, ..)| *start).rfind(|start| path.starts_with(start));
    let body = html! {
        a.skip href="#content" { "Skip to the content" }
        header.side {
            a.brand href="/console" { (brand()) }
            nav aria-label="Sections" {
                @for (start, name, icon) in SECTIONS {
                    a href=(start) aria-current=[(current == Some(*start)).then_some("page")] {
                        svg viewBox="0 0 20 20" aria-hidden="true" { path d=(icon) {} }
                        (name)
                    }
                }
            }
            div.who {
                p { small { "Signed in as" } (text(admin.operator.signature.principal.as_str())) }
                @if admin.session().is_some() {
                    (form(admin, "/console/sign-out", html! { button { "Sign out" } }))
                }
            }
        }
        main id="content" tabindex="-1" { (content) }
    };
    document(status, title, body)
}

pub fn apologise(admin: &Administrator, problem: &Problem) -> HttpResponse {
    let title = problem.status.canonical_reason().unwrap_or("Error");
    let content = html! {
        section.card.empty role="alert" {
            h1 { (title) }
            p { (text(problem.message.as_str())) }
            a.button href="/console/credentials" { "Go to the credentials" }
        }
    };
    page(problem.status, admin, "", title, content)
}

pub fn turn_away(request: &HttpsRequest, problem: &Problem) -> HttpResponse {
    if problem.code == "cross_site" && request.http.method() == Method::GET {
        // Only the console's own routes lead here, so this is one of its paths.
        let target = request.http.uri().path_and_query().map_or("/console", |all| all.as_str());
        let content = html! {
            p { "Another site sent you here. Go on only if you meant to open the console." }
            a.button.primary href=(target) { "Continue" }
        };
        return doorstep(problem.status, "Open the console?", content);
    }
    match problem.status.is_server_error() {
        true => doorstep(problem.status, "Unavailable", html! { p { (problem.message) } }),
        false => sign_in(StatusCode::FORBIDDEN, "Sign in", &problem.message),
    }
}

pub fn sign_in(status: StatusCode, title: &str, reason: &str) -> HttpResponse {
    let content = html! {
        p { (text(reason)) }
        p.muted { "For a one-time link, run this on the server:" }
        pre { "procura admin console" }
        p.muted { "Or come with a client certificate that matches " code { "admin_clients" } "." }
    };
    doorstep(status, title, content)
}

pub fn redirect(path: &str) -> HttpResponse {
    HttpResponse::SeeOther().insert_header((header::LOCATION, path)).finish()
}

fn doorstep(status: StatusCode, title: &str, content: Markup) -> HttpResponse {
    let body = html! {
        main.doorstep {
            div.brand { (brand()) }
            section.card { h1 { (title) } (content) }
        }
    };
    document(status, title, body)
}

fn brand() -> Markup {
    html! { img src="/console/icon.svg" alt="" width="28" height="28"; "Procura" }
}

fn document(status: StatusCode, title: &str, body: Markup) -> HttpResponse {
    let document = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) " · Procura" }
                link rel="stylesheet" href="/console/style.css";
                link rel="icon" href="/console/icon.svg";
            }
            body { (body) }
        }
    };
    HttpResponse::build(status)
        .content_type("text/html; charset=utf-8")
        .insert_header((header::CONTENT_SECURITY_POLICY, POLICY))
        .insert_header(("Cross-Origin-Opener-Policy", "same-origin"))
        .body(document.into_string())
}
