//! Whether a TPM is genuine, and whether it is the one that a node's id stands for.

use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::identity::Certificates;
use crate::base::clock::Timestamp;
use crate::base::fair::{self, FairSemaphore};
use crate::base::files::{self, Stamp};
use crate::config::Attestation;
use crate::doors::attested::NodeId;
use crate::pki::{Chain, DeviceTrust};
use crate::tpm::Public;

/// What was decided about each root identity.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Trust {
    pub ek: Root,
    /// With the IDevID.
    pub iak: Option<Root>,
    /// The certificate of the connection that activated the registration.
    pub mtls: Option<Root>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Root {
    pub has_certificate: bool,
    /// Why its certificate is not trusted.
    pub doubt: Option<String>,
    pub is_bound: bool,
    /// The chain, in PEM, if its trust rests on `tpm_trust_dir`, which can withdraw it.
    pub vouched: Option<String>,
}

impl Root {
    fn judged(chain: Option<&Chain>, doubt: Option<String>) -> Self {
        let vouched = chain.filter(|_| doubt.is_none()).map(Chain::to_pem);
        Self { has_certificate: chain.is_some(), doubt, is_bound: false, vouched }
    }

    pub fn is_trusted(&self) -> bool {
        self.doubt.is_none()
    }

    /// In the words of Keylime's enhancement 103. `name` is `EK`, `IAK` or `MTLS`.
    pub fn details(&self, name: &str) -> [String; 3] {
        let not = |holds| if holds { "" } else { "NOT_" };
        [
            format!("{name}_CERT_{}RECEIVED", not(self.has_certificate)),
            format!("{name}_CERT_{}TRUSTED", not(self.is_trusted())),
            format!("{name}_{}BOUND_TO_ID", not(self.is_bound)),
        ]
    }
}

impl Trust {
    pub fn decide(
        anchors: Option<&DeviceTrust>,
        id: &NodeId,
        ek: &Public,
        certificates: &Certificates,
        client: Option<&Chain>,
    ) -> Self {
        let is_bound = ek.keylime_hash().is_ok_and(|hash| hash.to_string() == id.as_str());
        let ek = Root { is_bound, ..judge_endorsement(anchors, certificates.endorsement.as_ref()) };
        let iak = certificates.iak.as_ref().map(|iak| {
            // Anybody can show another device's IDevID, so the IAK must have the serial too.
            let both = || [iak].into_iter().chain(&certificates.idevid);
            let doubt = both().find_map(|chain| doubt(anchors, chain));
            let is_named =
                |chain: &Chain| chain.leaf().device_serial().as_deref() == Some(id.as_str());
            let unmarked = || "its certificate is not marked as an attestation key's".into();
            let is_bound = doubt.is_none() && both().all(is_named);
            let doubt = doubt.or_else(|| (!iak.leaf().is_for_an_attestation_key()).then(unmarked));
            Root { is_bound, ..Root::judged(Some(iak), doubt) }
        });
        Self { ek, iak, mtls: client.map(|chain| judge_client(anchors, id, chain)) }
    }

    pub fn roots(&self) -> impl Iterator<Item = (&'static str, &Root)> {
        let all =
            [("EK", Some(&self.ek)), ("IAK", self.iak.as_ref()), ("MTLS", self.mtls.as_ref())];
        all.into_iter().filter_map(|(name, root)| Some((name, root?)))
    }

    /// With each root that rests on `tpm_trust_dir` verified again. The webhook's word stands.
    pub fn as_of_now(&self, anchors: Option<&DeviceTrust>) -> Self {
        let mut now = self.clone();
        for root in [&mut now.ek].into_iter().chain(&mut now.iak).filter(|root| root.is_trusted()) {
            root.doubt =
                root.vouched.as_ref().and_then(|pem| match Chain::from_pem(pem.as_bytes()) {
                    Ok(chain) => doubt(anchors, &chain),
                    Err(error) => Some(error.to_string()),
                });
        }
        now
    }

    /// Why a TPM that was trusted no longer is: its maker has been dropped, or its certificate revoked.
    pub fn lapse(&self, anchors: Option<&DeviceTrust>) -> Option<String> {
        let Self { ek, iak, .. } = self.as_of_now(anchors);
        let cause = match iak.filter(|_| self.iak.as_ref().is_some_and(Root::is_trusted)) {
            // One root that still holds is enough.
            Some(iak) => ek.doubt.and(iak.doubt),
            None => ek.doubt,
        };
        cause.map(|cause| format!("the node's TPM is no longer trusted: {cause}"))
    }

    /// Why the node may not be enrolled. A client certificate names a host, and says nothing of its TPM.
    pub fn shortfall(&self) -> Option<String> {
        let untrusted =
            self.ek.doubt.as_ref().filter(|_| !self.iak.as_ref().is_some_and(Root::is_trusted));
        let untrusted =
            untrusted.map(|doubt| format!("its endorsement key is not trusted: {doubt}"));
        let unbound = (!self.roots().any(|(_, root)| root.is_bound)).then(|| {
            "its TPM is not bound to its id by the EK's hash, an IDevID, a client certificate or the webhook".into()
        });
        [untrusted, unbound]
            .into_iter()
            .flatten()
            .reduce(|one, other| format!("{one}; and {other}"))
    }
}

pub fn judge_client(anchors: Option<&DeviceTrust>, id: &NodeId, chain: &Chain) -> Root {
    let doubt = doubt(anchors, chain);
    let is_bound = doubt.is_none() && chain.leaf().names_device(id.as_str());
    Root { has_certificate: true, doubt, is_bound, vouched: None }
}

/// It is not yet bound.
pub(super) fn judge_endorsement(anchors: Option<&DeviceTrust>, chain: Option<&Chain>) -> Root {
    let doubt = match chain {
        None => Some("it has no certificate".into()),
        Some(chain) if !chain.leaf().is_for_an_endorsement_key() => {
            Some("its certificate is not marked as an endorsement key's".into())
        }
        Some(chain) => doubt(anchors, chain),
    };
    Root::judged(chain, doubt)
}

fn doubt(anchors: Option<&DeviceTrust>, chain: &Chain) -> Option<String> {
    /// A stranger chooses the names in it.
    const MAX_CAUSE: usize = 300;

    let Some(anchors) = anchors else {
        return Some("the server has no usable tpm_trust_dir".into());
    };
    let mut cause = anchors.verify(chain, Timestamp::now()).err()?.to_string();
    cause.truncate(cause.floor_char_boundary(MAX_CAUSE));
    Some(cause)
}

/// `tpm_trust_dir`, loaded again whenever it changes.
pub struct Anchors {
    kept: Mutex<Option<Loaded>>,
    /// A change is loaded once, however many ask.
    loading: FairSemaphore,
}

impl Default for Anchors {
    fn default() -> Self {
        Self { kept: Mutex::default(), loading: FairSemaphore::one_at_a_time() }
    }
}

#[derive(Clone)]
pub struct Loaded {
    pub stamp: Stamp,
    /// A directory that cannot be read trusts nobody.
    pub trust: Option<Arc<DeviceTrust>>,
}

impl Anchors {
    pub async fn refresh(&self, config: &Attestation) -> Loaded {
        let _turn = self.loading.take().await;
        let (directory, kept) = (config.trust_dir.clone(), self.kept.lock().clone());
        let loaded = fair::off_thread(move || Loaded::new(directory.as_deref(), kept)).await;
        let nobody = |_| Loaded::new(None, None);
        self.kept.lock().insert(loaded.unwrap_or_else(nobody)).clone()
    }

    /// As of the last refresh, which is at most a second or so ago.
    pub async fn current(&self, config: &Attestation) -> Option<Arc<DeviceTrust>> {
        let kept = self.kept.lock().clone();
        match kept {
            Some(kept) => kept.trust,
            None => self.refresh(config).await.trust,
        }
    }
}

impl Loaded {
    /// Waits for the disk.
    pub fn new(directory: Option<&Path>, kept: Option<Self>) -> Self {
        let listed =
            directory.and_then(|directory| files::list(directory).ok()).unwrap_or_default();
        let stamp = Stamp::of(listed.iter().map(AsRef::as_ref).chain(directory));
        let load = || {
            let loaded = DeviceTrust::load(directory?);
            let trust =
                loaded.inspect_err(|error| tracing::error!("tpm_trust_dir: {error}")).ok()?;
            trust.unreadable.iter().for_each(|error| tracing::warn!("tpm_trust_dir: {error}"));
            Some(Arc::new(trust))
        };
        kept.filter(|kept| kept.stamp == stamp).unwrap_or_else(|| Self { stamp, trust: load() })
    }
}
