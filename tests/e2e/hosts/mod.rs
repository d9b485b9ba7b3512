//! Worker hosts: a client written from the specifications, and then the real agent.

mod agent;
mod enrolment;
mod reports;
mod signatures;

use serde_json::{Value, json};

use crate::support::https::{HTTPS, csr};
use crate::support::worker::{Answer, Worker};
use crate::support::*;

fn config(more: &str) -> String {
    format!("{OPEN}{HTTPS}trusted_retrievers \"AGENT:*\"\n{more}")
}

/// `flags` follow `--tag`.
fn token(site: &Site, flags: &str) -> String {
    site.admin(&format!("token create --tag {flags}")).succeeds()
}

fn worker(server: &Server, token: &str) -> Worker {
    Worker::new(server.https().port, token)
}

fn admin_json(site: &Site, task: &str) -> Value {
    serde_json::from_str(&site.admin(&format!("--json {task}")).succeeds()).unwrap()
}

fn shown(site: &Site, id: &str) -> Value {
    admin_json(site, &format!("agent show {id}"))
}

fn for_workers(username: &str) -> Request {
    Request::put(username).passphrase("").with("RETRIEVER_TRUSTED", "AGENT:workers/*")
}

fn draw(worker: &Worker, username: &str) -> Answer {
    let nonce = worker::text(worker::random());
    worker.post("/api/v1/proxies", json!({"username": username, "csr": csr(), "nonce": nonce}))
}
