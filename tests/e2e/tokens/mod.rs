//! Access tokens from a real issuer, as proof on the HTTPS port.

mod client;
mod keys;
mod policy;
mod verification;

use serde_json::{Value, json};

use crate::support::https::{HTTPS, Response};
use crate::support::issuer::{AUDIENCE, Issuer};
use crate::support::peers::require;
use crate::support::*;

const ANY_BEARER: &str = "trusted_retrievers \"TOKEN:*|GROUP:*\"\n";

fn serve<'a>(site: &'a Site, issuer: &Issuer, more: &str) -> Server<'a> {
    site.serve(&format!("{OPEN}{HTTPS}{}{more}", issuer.directives("lab")))
}

#[track_caller]
fn store(server: &Server, username: &str, pattern: &str) {
    let request = Request::put(username).passphrase("").with("RETRIEVER_TRUSTED", pattern);
    server.caller("owner").put(request).unwrap();
}

#[track_caller]
fn draw(server: &Server, token: &str, username: &str) -> Response {
    server.https().bearing(token).draw(json!({"username": username}))
}

/// The directives of an online CA, whose map knows two bearers.
fn online_ca(site: &Site) -> String {
    site.write("ca.pem", site.ca.cert_pem());
    site.write("ca.key", site.ca.key_pem(""));
    site.write("map", format!("\"{}\" TOKEN:lab/person,TOKEN:lab/outsider\n", dn("person")));
    "certificate_issuer_cert ca.pem\ncertificate_issuer_key ca.key\ncertificate_mapfile map\n\
     certificate_issuer_email_domain example.org\ntoken_certificate_clients \"GROUP:lab/lab\"\n"
        .into()
}
