//! Deciding about applicants in the background: by the site's webhook, or when `tpm_trust_dir` changes.

use std::time::Duration;

use futures_util::future::join_all;
use serde::Deserialize;
use serde_json::{Value, json};
use url::Url;

use super::applicants::{Applicant, ApplicantList, ListedApplicant};
use super::identity::{certifies, chain};
use super::trust::{Root, Trust, judge_endorsement};
use crate::audit::Entry;
use crate::base::text::Text;
use crate::client;
use crate::doors::attested::Nodes;
use crate::doors::attested::error::AttestationError;
use crate::doors::attested::values::Millis;
use crate::pki::{Chain, DeviceTrust};

const POLL_INTERVAL: Duration = Duration::from_secs(1);
const ANSWER_TIME: Duration = Duration::from_secs(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(300);
const MAX_ANSWER_BYTES: usize = 1 << 20;
const ASKED_AT_ONCE: usize = 16;

#[derive(Deserialize)]
pub struct WebhookAnswer {
    node_id: String,
    #[serde(default)]
    decisions: Vec<String>,
    ek: Option<SuppliedCertificates>,
}

#[derive(Deserialize)]
struct SuppliedCertificates {
    #[serde(alias = "ekcert")]
    ek_cert: Option<String>,
    #[serde(default)]
    intermediate_certs: Vec<String>,
}

impl Nodes {
    /// Never ends.
    pub async fn keep_deciding(&self) {
        let mut judged_by = None;
        loop {
            if let Ok(config) = self.config() {
                let anchors = self.anchors.refresh(&config.attestation).await;
                let round = async {
                    if judged_by != Some(anchors.stamp) {
                        self.judge_again(anchors.trust.as_deref()).await?;
                        judged_by = Some(anchors.stamp);
                    }
                    self.ask_about_those_due(config.attestation.webhook.as_ref()).await
                };
                if let Err(error) = round.await {
                    tracing::warn!("cannot decide about TPMs that have registered: {error}");
                    tokio::time::sleep(ANSWER_TIME).await;
                }
            }
            let _ = tokio::time::timeout(POLL_INTERVAL, self.applicant_came.notified()).await;
        }
    }

    async fn judge_again(&self, anchors: Option<&DeviceTrust>) -> Result<(), AttestationError> {
        for listed in ApplicantList::read(self.store()).await?.0 {
            if let Some(applicant) = self.store().document::<Applicant>(listed.key.0).await?
                && let Ok(certificates) = applicant.identity.check(&applicant.id)
            {
                let client = applicant.client.as_deref().and_then(|pem| chain(pem).ok());
                let ek = &applicant.identity.ek_tpm;
                let trust =
                    Trust::decide(anchors, &applicant.id, ek, &certificates, client.as_ref());
                self.conclude(&listed, &applicant, trust).await?;
            }
        }
        // What the webhook said before may be enough now.
        let again = self.config()?.attestation.webhook.as_ref().map(|_| Millis::now());
        ApplicantList::edit(self.store(), |list| {
            list.0.iter_mut().for_each(|listed| listed.ask_at = again);
            Ok(())
        })
        .await
    }

    async fn ask_about_those_due(&self, webhook: Option<&Url>) -> Result<(), AttestationError> {
        let Some(webhook) = webhook else { return Ok(()) };
        // Putting the time off keeps other servers from asking too.
        let claim = |list: &mut ApplicantList| {
            let now = Millis::now();
            let due = list.0.iter_mut().filter(|listed| listed.ask_at.is_some_and(|at| at <= now));
            let claim = |listed: &mut ListedApplicant| {
                listed.ask_at = Some(now + 2 * ANSWER_TIME);
                listed.clone()
            };
            Ok(due.take(ASKED_AT_ONCE).map(claim).collect::<Vec<_>>())
        };
        let due = ApplicantList::edit(self.store(), claim).await?;
        join_all(due.iter().map(|listed| self.ask_about(listed, webhook)))
            .await
            .into_iter()
            .collect()
    }

    /// Returns the body of a success. The config takes plain HTTP only for loopback.
    async fn post(&self, url: &Url, question: Value) -> Result<Vec<u8>, String> {
        let (trust, body) = (self.repository.site().trust, question.to_string().into());
        client::post(url, trust, "application/json", body, MAX_ANSWER_BYTES).await?
    }

    async fn ask_about(
        &self,
        listed: &ListedApplicant,
        webhook: &Url,
    ) -> Result<(), AttestationError> {
        let pause = LONGEST_PAUSE.min(Duration::from_secs(1 << listed.attempts.min(16)));
        let mut is_answered = false;
        // A place is taken just before its applicant is stored.
        if let Some(applicant) = self.store().document::<Applicant>(listed.key.0).await? {
            let answer =
                tokio::time::timeout(ANSWER_TIME, self.post(webhook, question(&applicant))).await;
            let answer = answer.unwrap_or_else(|_| Err("it did not answer in time".into()));
            let anchors = self.anchors.current(&self.config()?.attestation).await;
            match answer
                .and_then(|body| WebhookAnswer::parse(&body)?.apply(&applicant, anchors.as_deref()))
            {
                Ok(trust) => {
                    self.conclude(listed, &applicant, trust).await?;
                    is_answered = true;
                }
                Err(cause) => tracing::warn!(
                    "tpm_webhook will be asked about {} again in {} s: {}",
                    listed.id,
                    pause.as_secs(),
                    Text::from(cause)
                ),
            }
        }
        ApplicantList::edit(self.store(), |list| {
            for each in list.0.iter_mut().filter(|each| each.key == listed.key) {
                each.ask_at = (!is_answered).then(|| Millis::now() + pause);
                each.attempts = each.attempts.saturating_add(1);
            }
            Ok(())
        })
        .await
    }

    async fn conclude(
        &self,
        listed: &ListedApplicant,
        applicant: &Applicant,
        trust: Trust,
    ) -> Result<(), AttestationError> {
        let entry = Entry { source: Some(listed.source), ..Entry::granted("", "TPM_REGISTER") };
        if trust.shortfall().is_none() {
            return match self.admit(&applicant.id, &applicant.identity, &trust, entry).await {
                // Another TPM has the id, and the trail says so.
                Err(AttestationError::Refused(_)) => Ok(()),
                other => other,
            };
        }
        let note = |stored: &mut Option<Applicant>| {
            // It may have registered again meanwhile, and this is about what it showed before.
            let same = stored.as_mut().filter(|stored| stored.identity == applicant.identity);
            same.into_iter().for_each(|stored| stored.trust = trust.clone());
            Ok(())
        };
        self.store().update_document(listed.key.0, note).await
    }
}

/// All that is known of the applicant, in the form that Keylime's enhancement 103 gives.
fn question(Applicant { id, identity, client, trust, .. }: &Applicant) -> Value {
    let names: Vec<_> = trust.roots().map(|(name, _)| name.to_lowercase()).collect();
    let binding: Vec<_> =
        trust.roots().map(|(name, _)| name).filter(|&name| name != "MTLS").collect();
    let mut question = json!({
        "node_id": id,
        "root_identities": names,
        "subordinate_identities": ["ak"],
        "ak": {
            "trust_status": "BOUND_TO_UNTRUSTED_ROOT",
            "trust_details": binding.iter().map(|name| format!("AK_BOUND_TO_{name}")).collect::<Value>(),
            "bound_root_identities": binding.iter().map(|name| name.to_lowercase()).collect::<Value>(),
            "aik_tpm": identity.aik_tpm,
        },
    });
    for (name, root) in trust.roots() {
        let mut about = match name {
            "EK" => json!({
                "ekcert": identity.ekcert,
                "ek_tpm": identity.ek_tpm,
                "ek_hash": identity.ek_tpm.keylime_hash().ok(),
            }),
            "IAK" => json!({
                "iak_cert": identity.iak_cert,
                "iak_tpm": identity.iak_tpm,
                "idevid_cert": identity.idevid_cert,
            }),
            _ => json!({ "mtls_cert": client }),
        };
        let status = if root.is_trusted() && root.is_bound { "TRUSTED" } else { "NOT_TRUSTED" };
        if let (Some(fields), Some(all)) = (about.as_object_mut(), question.as_object_mut()) {
            fields.insert("trust_status".into(), status.into());
            fields.insert("trust_details".into(), json!(root.details(name)));
            all.insert(name.to_lowercase(), json!(fields));
        }
    }
    question
}

impl WebhookAnswer {
    pub fn parse(body: &[u8]) -> Result<Self, String> {
        serde_json::from_slice(body).map_err(|error| format!("its answer is malformed: {error}"))
    }

    /// An error means that the answer is not well-formed, and is worth asking for again.
    pub fn apply(
        &self,
        applicant: &Applicant,
        anchors: Option<&DeviceTrust>,
    ) -> Result<Trust, String> {
        if self.node_id != applicant.id.as_str() {
            return Err("its answer is about another node_id".into());
        }
        let mut trust = applicant.trust.clone();
        if let Some(chain) = self.supplied_chain(applicant)? {
            // Its decisions are about the TPM that this certifies, and another has registered.
            if !certifies(&chain, &applicant.identity.ek_tpm) {
                let doubt = Some("the webhook gives a certificate for another key".into());
                let ek = Root { doubt, is_bound: false, ..trust.ek };
                return Ok(Trust { ek, iak: None, mtls: None });
            }
            trust.ek =
                Root { is_bound: trust.ek.is_bound, ..judge_endorsement(anchors, Some(&chain)) };
        }
        // Where it says both, no comes last and wins.
        let mut decisions: Vec<_> = self.decisions.iter().collect();
        decisions.sort_by_key(|decision| decision.contains("NOT_"));
        for decision in decisions {
            let unknown = || format!("its decision {decision:.40} does not apply to this node");
            let (root, finding) = match decision.split_once('_') {
                Some(("EK", finding)) => (Some(&mut trust.ek), finding),
                Some(("IAK", finding)) => (trust.iak.as_mut(), finding),
                Some(("MTLS", finding)) => (trust.mtls.as_mut(), finding),
                _ => return Err(unknown()),
            };
            let root = root.ok_or_else(unknown)?;
            match finding {
                "CERT_TRUSTED" => (root.doubt, root.vouched) = (None, None),
                "CERT_NOT_TRUSTED" => root.doubt = Some("the webhook says so".into()),
                "BOUND_TO_ID" => root.is_bound = true,
                "NOT_BOUND_TO_ID" => root.is_bound = false,
                _ => return Err(unknown()),
            }
        }
        Ok(trust)
    }

    fn supplied_chain(&self, applicant: &Applicant) -> Result<Option<Chain>, String> {
        let Some(SuppliedCertificates { ek_cert, intermediate_certs }) = &self.ek else {
            return Ok(None);
        };
        let own = applicant.identity.ekcert.as_ref().filter(|_| applicant.trust.ek.has_certificate);
        let Some(leaf) = ek_cert.as_ref().or(own) else {
            return Ok(None);
        };
        let chains = [leaf].into_iter().chain(intermediate_certs).map(|text| chain(text));
        let chains: Vec<_> = chains.collect::<Result<_, _>>()?;
        let joined = Chain::new(chains.iter().flat_map(Chain::iter).cloned().map(Ok));
        joined.map(Some).map_err(|error| error.to_string())
    }
}
