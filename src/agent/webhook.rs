//! The one request that the server makes as a client: a question to `tpm_webhook`.

use std::path::Path;
use std::sync::Arc;

use hyper::Method;
use serde_json::Value;
use url::{Position, Url};

use crate::client::Https;
use crate::pki::TrustStore;

/// Returns the body of a success. The config takes plain HTTP only for loopback.
pub async fn ask_webhook(
    url: &Url,
    trust_directory: &Path,
    trust: Arc<TrustStore>,
    question: Value,
) -> Result<Vec<u8>, String> {
    let (host, port) = url.host_str().zip(url.port_or_known_default()).ok_or("it has no host")?;
    let exchange = async {
        let mut webhook = match url.scheme() {
            "http" => Https::in_the_clear(host, port),
            _ => Https::to(host, port, Some(trust_directory), None)?.trusting(trust),
        };
        let path = &url[Position::BeforePath..Position::AfterQuery];
        webhook.send(Method::POST, path, &[], question.to_string().into()).await
    };
    match exchange.await.map_err(|error| error.to_string())? {
        reply if (200..300).contains(&reply.status) => Ok(reply.body),
        reply => Err(format!("it answers {}", reply.status)),
    }
}
