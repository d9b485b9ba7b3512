//! Fetching the keys of an OpenID Connect issuer.

use std::time::Duration;

use jsonwebtoken::jwk::Jwk;
use serde::Deserialize;

use crate::client::Issuer;
use crate::config::TokenIssuer;

/// For its metadata and its keys together.
const ANSWER_TIME: Duration = Duration::from_secs(10);
const MAX_KEYS: usize = 100;

#[derive(Deserialize)]
struct KeySet {
    keys: Vec<serde_json::Value>,
}

/// A key that cannot be read is left out, since a set may hold kinds that are not known here.
pub async fn keys(config: &TokenIssuer) -> Result<Vec<Jwk>, String> {
    let fetch = async {
        let issuer = Issuer::discover(&config.url, config.roots.clone()).await?;
        issuer.get::<KeySet>(issuer.metadata.jwks_uri.as_deref(), "jwks_uri").await
    };
    let answer = tokio::time::timeout(ANSWER_TIME, fetch).await;
    let set = answer
        .map_err(|_| format!("no answer within {ANSWER_TIME:?}"))?
        .map_err(|error| error.to_string())?;
    let keys = set.keys.into_iter().filter_map(|key| serde_json::from_value::<Jwk>(key).ok());
    Ok(keys.filter(|key| key.common.key_id.is_some()).take(MAX_KEYS).collect())
}
