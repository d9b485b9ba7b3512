//! The bearer of a JWT.

use std::sync::Arc;
use std::time::Duration;

use actix_web::http::StatusCode;
use async_trait::async_trait;

use super::claims::{TokenError, Unverified};
use super::key_cache::KeyCache;
use crate::base::clock::Timestamp;
use crate::https::{Authenticator, HttpsRequest, Intent, Problem, Route, bearer_token};
use crate::policy::Caller;
use crate::repository::Repository;

const UPKEEP_INTERVAL: Duration = Duration::from_secs(300);

pub struct Bearers {
    repository: Arc<Repository>,
    keys: KeyCache,
}

impl Bearers {
    pub fn new(repository: &Arc<Repository>) -> Arc<Self> {
        let keys = KeyCache::new(repository.store().clone());
        Arc::new(Self { repository: Arc::clone(repository), keys })
    }
}

#[async_trait(?Send)]
impl Authenticator for Bearers {
    fn routes(self: Arc<Self>) -> Vec<Route> {
        Vec::new()
    }

    fn recognises(&self, request: &HttpsRequest, _: &Intent<'_>) -> bool {
        matches!(bearer_token(request), Ok(Some(token)) if token.matches('.').count() >= 2)
    }

    async fn authenticate(
        &self,
        request: &HttpsRequest,
        intent: &Intent<'_>,
    ) -> Result<Caller, Problem> {
        let (text, config) =
            (bearer_token(request)?.unwrap_or_default(), &request.site.config.tokens);
        let verified = async {
            let token = Unverified::read(text, config)?;
            let set = self.keys.with_key(token.issuer, &token.key_id, Timestamp::now()).await?;
            token.verify(&set.keys, config)
        };
        match verified.await {
            Ok(caller) => Ok(caller),
            Err(fault @ TokenError::Refused(_)) => {
                Err(intent.unproven(request, &fault.to_string()).await)
            }
            Err(fault @ TokenError::IssuerDown { .. }) => {
                request.record(intent.entry(request).failed(&fault)).await;
                let message =
                    "The token cannot be checked now, since its issuer's keys cannot be fetched.";
                Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, "unavailable", message))
            }
        }
    }

    /// So that a caller seldom waits for an issuer.
    async fn upkeep(self: Arc<Self>) {
        loop {
            tokio::time::sleep(UPKEEP_INTERVAL).await;
            self.keys
                .refresh_all(&self.repository.site().config.tokens.issuers, Timestamp::now())
                .await;
        }
    }
}
