//! Whose TPMs are believed, and how often their hosts must prove their state.

use std::path::PathBuf;
use std::time::Duration;

use url::{Host, Url};

use crate::config::line::Line;

/// A good quote counts for this many intervals, so that one lost request costs nothing.
const FRESH_INTERVALS: u32 = 3;

#[derive(Clone, Debug)]
pub struct Attestation {
    pub trust_dir: Option<PathBuf>,
    pub webhook: Option<Url>,
    pub interval: Duration,
    pub nonce_lifetime: Duration,
    pub(in crate::config) token_lifetime: Option<Duration>,
}

impl Default for Attestation {
    fn default() -> Self {
        Self {
            trust_dir: None,
            webhook: None,
            interval: Duration::from_secs(30),
            nonce_lifetime: Duration::from_secs(60),
            token_lifetime: None,
        }
    }
}

impl Attestation {
    pub fn is_on(&self) -> bool {
        self.trust_dir.is_some() || self.webhook.is_some()
    }

    pub fn freshness(&self) -> Duration {
        self.interval * FRESH_INTERVALS
    }

    /// By default a token outlasts the quote that extended it, so its bearer hears why it is refused.
    pub fn token_lifetime(&self) -> Duration {
        self.token_lifetime.unwrap_or(Duration::from_secs(180).max(self.interval * 5))
    }
}

/// Its answers decide who is trusted, so they may not cross a network in the clear.
pub(in crate::config) fn webhook(line: &Line<'_>) -> Result<Url, String> {
    let url = Url::parse(&String::from_utf8_lossy(line.value()?))
        .map_err(|error| format!("it is not a URL: {error}"))?;
    let is_loopback = match url.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        Some(Host::Domain(_)) | None => false,
    };
    match url.scheme() {
        _ if !url.username().is_empty() || url.password().is_some() => {
            Err("the URL may hold no username or password".into())
        }
        "https" => Ok(url),
        "http" if is_loopback => Ok(url),
        _ => Err("the URL must be https, or http to a loopback address such as 127.0.0.1".into()),
    }
}
