//! Asking an OCSP responder, and remembering its answers and its outages.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;
use url::Url;

use super::{ANSWER_TIME, AT_ONCE};
use crate::base::cache::Cache;
use crate::base::clock::Timestamp;
use crate::base::fair::FairSemaphore;
use crate::client;
use crate::config::Ocsp;
use crate::pki::trust::ocsp::{OcspQuestion, OcspStatus};
use crate::pki::{Certificate, TrustStore, Untrusted, VerifiedChain};

/// For an answer that states no end, or says nothing. It spares the steps of one request a second question.
const BRIEFLY: Duration = Duration::from_secs(10);
/// Between two tries at a responder that is down. Those run in the background.
const RETRY_PAUSE: Duration = Duration::from_secs(5);
const MAX_ANSWER_BYTES: usize = 64 << 10;
/// A generous size for an entry of either cache.
const ENTRY_BYTES: usize = 512;

/// One for each version of the `ocsp_*` lines, so no answer outlives the rules that it was judged by.
pub struct Responders {
    config: Ocsp,
    /// By the certificate's fingerprint, each with the time until which it holds.
    answers: Cache<String, (OcspStatus, Timestamp)>,
    /// Why each is taken to be down, and when it is next tried. `None` once it is back.
    outages: Cache<Url, Option<(String, Timestamp)>>,
    running: FairSemaphore,
}

impl Responders {
    pub fn new(config: &Ocsp) -> Arc<Self> {
        let (answers, outages) = (Cache::new(32_768 * ENTRY_BYTES), Cache::new(1024 * ENTRY_BYTES));
        Arc::new(Self {
            config: config.clone(),
            answers,
            outages,
            running: FairSemaphore::new(AT_ONCE),
        })
    }

    /// Asks about the certificate that a CA gave the chain's holder.
    pub async fn check(
        self: &Arc<Self>,
        chain: &VerifiedChain,
        trust: &Arc<TrustStore>,
    ) -> Result<(), Untrusted> {
        if !self.config.is_on() {
            return Ok(());
        }
        let subject = chain.end_entity().clone();
        match self.status(chain.certified().clone(), trust).await {
            OcspStatus::Revoked => Err(Untrusted::RevokedByOcsp { subject }),
            OcspStatus::Unknown(cause) if self.config.is_required => {
                Err(Untrusted::NoOcspAnswer { subject, cause })
            }
            OcspStatus::Good | OcspStatus::Unknown(_) => Ok(()),
        }
    }

    /// `pair` is a certificate and its issuer.
    async fn status(
        self: &Arc<Self>,
        pair: [Certificate; 2],
        trust: &Arc<TrustStore>,
    ) -> OcspStatus {
        let ([certificate, _], now) = (&pair, Timestamp::now());
        let known = self.answers.get(&certificate.fingerprint());
        if let Some((status, _)) = known.as_ref().filter(|(_, until)| now < *until) {
            return status.clone();
        }
        let status = match self.responder_for(&pair) {
            None => OcspStatus::Unknown("it names no responder".into()),
            Some(url) => match self.outages.get(&url).flatten() {
                None => self.ask(&url, &pair, trust).await.unwrap_or_else(OcspStatus::Unknown),
                Some((cause, retry)) => {
                    if retry <= now {
                        self.note_outage(&url, &cause);
                        let (this, trust) = (Arc::clone(self), Arc::clone(trust));
                        tokio::spawn(async move { this.ask(&url, &pair, &trust).await });
                    }
                    OcspStatus::Unknown(cause)
                }
            },
        };
        match (known, status) {
            // Silencing the responder does not undo a revocation.
            (Some((OcspStatus::Revoked, _)), OcspStatus::Unknown(_)) => OcspStatus::Revoked,
            (_, status) => status,
        }
    }

    pub fn responder_for(&self, [certificate, issuer]: &[Certificate; 2]) -> Option<Url> {
        let own = || {
            OcspQuestion { certificate, issuer }
                .addresses()
                .iter()
                .find_map(|text| Ocsp::address(text))
        };
        self.config.prefers_aia.then(own).flatten().or_else(|| self.config.responder.clone())
    }

    /// The error says why there is no answer that can be believed.
    pub async fn ask(
        &self,
        url: &Url,
        [certificate, issuer]: &[Certificate; 2],
        trust: &Arc<TrustStore>,
    ) -> Result<OcspStatus, String> {
        let question = OcspQuestion { certificate, issuer };
        let der = question.to_der().map_err(|error| error.to_string())?;
        let _slot = timeout(ANSWER_TIME, self.running.take())
            .await
            .map_err(|_| "too many questions are waiting")?;
        let posted =
            client::post(url, Arc::clone(trust), "application/ocsp-request", der, MAX_ANSWER_BYTES);
        let answer = timeout(ANSWER_TIME, posted)
            .await
            .unwrap_or_else(|_| Err(format!("no answer within {ANSWER_TIME:?}")));
        let was_down = self.outages.get(url).flatten().is_some();
        let answer = answer
            .map_err(|cause| format!("the OCSP responder {url} is down: {cause}"))
            .inspect_err(|cause| {
            if !was_down {
                tracing::warn!("{cause}");
            }
            self.note_outage(url, cause);
        })?;
        if was_down {
            tracing::info!("the OCSP responder {url} is back");
            self.outages.put(url.clone(), None, ENTRY_BYTES);
        }

        // An HTTP error may be about this certificate alone, so it must not excuse the others.
        let judged = answer
            .map_err(|cause| format!("the OCSP responder {url} fails: {cause}"))
            .and_then(|answer| {
                question.judge(&answer, &self.config.signers).map_err(|error| error.to_string())
            });
        let (key, soon) = (certificate.fingerprint(), Timestamp::now() + BRIEFLY);
        let was_revoked = matches!(self.answers.get(&key), Some((OcspStatus::Revoked, _)));
        let kept = match judged.clone().unwrap_or_else(|cause| (OcspStatus::Unknown(cause), None)) {
            (OcspStatus::Unknown(_), _) if was_revoked => (OcspStatus::Revoked, soon),
            (OcspStatus::Unknown(cause), _) => {
                tracing::info!("OCSP says nothing of \"{}\": {cause}", certificate.subject());
                (OcspStatus::Unknown(cause), soon)
            }
            (status, until) => (status, until.unwrap_or(soon).max(soon)),
        };
        self.answers.put(key, kept, ENTRY_BYTES);
        judged.map(|(status, _)| status)
    }

    fn note_outage(&self, url: &Url, cause: &str) {
        self.outages.put(
            url.clone(),
            Some((cause.into(), Timestamp::now() + RETRY_PAUSE)),
            ENTRY_BYTES,
        );
    }
}
