//! The keys and certificates that a host registers, and whether they fit each other.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::doors::attested::error::AttestationError;
use crate::doors::attested::{Bytes, NodeId};
use crate::pki::Chain;
use crate::tpm::{Attest, Digest, Public};

/// The body of a registration, under Keylime's names. Nothing in it is secret, so anybody
/// could send it: only activation shows that the sender has the TPM.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct TpmIdentity {
    pub ek_tpm: Public,
    pub aik_tpm: Public,
    pub ekcert: Option<String>,
    pub iak_tpm: Option<Public>,
    pub iak_cert: Option<String>,
    pub iak_attest: Option<Bytes>,
    pub iak_sign: Option<Bytes>,
    pub idevid_tpm: Option<Public>,
    pub idevid_cert: Option<String>,
}

/// Each is for the key that it came with. None has been verified.
pub struct Certificates {
    pub endorsement: Option<Chain>,
    /// Its key has certified the attestation key.
    pub iak: Option<Chain>,
    pub idevid: Option<Chain>,
}

impl TpmIdentity {
    pub fn check(&self, id: &NodeId) -> Result<Certificates, AttestationError> {
        self.ek_tpm.check_endorses()?;
        self.aik_tpm.check_attests("attestation key")?;
        let certificates = Certificates {
            endorsement: certificate_for("ekcert", self.ekcert.as_deref(), Some(&self.ek_tpm))?,
            iak: certificate_for("iak_cert", self.iak_cert.as_deref(), self.iak_tpm.as_ref())?,
            idevid: certificate_for(
                "idevid_cert",
                self.idevid_cert.as_deref(),
                self.idevid_tpm.as_ref(),
            )?,
        };
        match &self.iak_tpm {
            Some(iak) => self.check_certified_by(iak, id)?,
            None if self.idevid_tpm.is_some() => {
                return Err(AttestationError::Malformed(
                    "an IDevID counts only with its IAK".into(),
                ));
            }
            None => {}
        }
        Ok(certificates)
    }

    fn check_certified_by(&self, iak: &Public, id: &NodeId) -> Result<(), AttestationError> {
        let unbound = |cause: &dyn ToString| {
            AttestationError::Malformed(format!(
                "the IAK does not certify the attestation key: {}",
                cause.to_string()
            ))
        };
        iak.check_attests("IAK")?;
        let (Some(Bytes(message)), Some(Bytes(signature))) = (&self.iak_attest, &self.iak_sign)
        else {
            return Err(unbound(&"iak_attest or iak_sign is missing"));
        };
        let signed =
            Attest::parse(message)?.verify(signature, iak).map_err(|error| unbound(&error))?;
        // Agents hash the id since API 2.6.
        let is_for_id = [id.as_ref(), &Digest::of(id.as_ref()).0].contains(&signed.nonce());
        match is_for_id && signed.certifies(&self.aik_tpm) {
            true => Ok(()),
            false => Err(unbound(&"it names another key or another id")),
        }
    }
}

/// How both ends describe an attestation key to each other.
pub fn certification_key(key: &Public) -> Value {
    let (algorithm, size, scheme) = key.describe();
    json!({
        "key_class": "asymmetric",
        "key_algorithm": algorithm,
        "key_size": size,
        "server_identifier": "ak",
        "local_identifier": hex::encode(key.name()),
        "allowable_signature_schemes": [scheme],
        "allowable_hash_algorithms": [key.hash()],
        "public": Bytes(key.area().into()),
    })
}

/// `text` is PEM, leaf first, or one certificate in base64.
pub(super) fn chain(text: &str) -> Result<Chain, String> {
    use base64::prelude::{BASE64_STANDARD, Engine};
    let stored = BASE64_STANDARD.decode(text.trim()).unwrap_or_else(|_| text.into());
    Chain::of_device(&stored).map_err(|error| error.to_string())
}

pub(super) fn certifies(chain: &Chain, key: &Public) -> bool {
    let is_equal = match (chain.leaf().public_key(), key.key()) {
        (Ok(certified), Ok(key)) => certified.public_eq(&key),
        _ => false,
    };
    crate::pki::clear_openssl_errors();
    is_equal
}

fn certificate_for(
    field: &str,
    text: Option<&str>,
    key: Option<&Public>,
) -> Result<Option<Chain>, AttestationError> {
    // Older agents send `emulator` where they have none.
    let Some(text) = text.filter(|text| !["", "emulator"].contains(text)) else {
        return Ok(None);
    };
    let chain =
        chain(text).map_err(|cause| AttestationError::Malformed(format!("{field}: {cause}")))?;
    match key.is_some_and(|key| certifies(&chain, key)) {
        true => Ok(Some(chain)),
        false => Err(AttestationError::Malformed(format!(
            "{field} is not for the key that came with it"
        ))),
    }
}
