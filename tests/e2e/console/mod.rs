//! The admins' console, through `curl` and in Chromium.

mod access;
mod bans;
mod browser;
mod hosts;
mod incident;
mod pages;

use regex::Regex;

use crate::support::https::{Curl, HTTPS, Response};
use crate::support::*;

const LIST: &str = "/console/credentials";

fn config() -> String {
    format!("{OPEN}{HTTPS}admin_clients \"*/CN=admin\"\n")
}

fn admin<'a>(server: &Server<'a>) -> Curl<'a> {
    server.https().holding(&server.site.user("admin"))
}

/// The path of a new link.
fn link(site: &Site) -> String {
    let url = site.admin("console").succeeds();
    found(r"(/console/\S+)", &url).remove(0)
}

/// The first group of each match.
fn found(pattern: &str, text: &str) -> Vec<String> {
    Regex::new(pattern).unwrap().captures_iter(text).map(|found| found[1].into()).collect()
}

#[track_caller]
fn page(curl: &Curl, path: &str) -> String {
    let response = curl.get(path);
    response.is(200);
    response.text
}

/// The usernames that the list shows, in order.
#[track_caller]
fn listed(curl: &Curl, query: &str) -> Vec<String> {
    found(r#"<td class="name"><a [^>]*><bdi>([^<]*)"#, &page(curl, &format!("{LIST}?{query}")))
}

#[track_caller]
fn path_of(curl: &Curl, username: &str) -> String {
    found(r#"href="(/console/credentials/\w+)""#, &page(curl, &format!("{LIST}?q={username}")))
        .remove(0)
}

/// A hidden field of the forms in `html`.
#[track_caller]
fn hidden(html: &str, name: &str) -> String {
    format!("{name}={}", found(&format!(r#"name="{name}" value="(\w+)""#), html)[0])
}

#[track_caller]
fn post(curl: &Curl, path: &str, fields: &[&str]) -> Response {
    curl.send("POST", path, Some(fields.join("&").as_bytes()))
}

/// Opens the credential's page, and submits its form.
#[track_caller]
fn act(curl: &Curl, path: &str, fields: &str) -> Response {
    let html = page(curl, path);
    post(curl, path, &[&hidden(&html, "csrf"), &hidden(&html, "revision"), fields])
}

/// Sends back the first cookie that `response` sets.
#[track_caller]
fn with_cookie<'a>(curl: &Curl<'a>, response: &Response) -> Curl<'a> {
    response.is(303);
    curl.header("Cookie", response.header("Set-Cookie").unwrap().split(';').next().unwrap())
}

#[track_caller]
fn signed_in<'a>(curl: &Curl<'a>, link: &str) -> Curl<'a> {
    with_cookie(curl, &with_cookie(curl, &curl.get(link)).get("/console/enter"))
}

fn audited(site: &Site, command: &str) -> Vec<serde_json::Value> {
    let lines = site.admin(&format!("audit --json --command {command}")).succeeds();
    lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}
