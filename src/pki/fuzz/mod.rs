//! What must hold for any certificate, key or file of a PKI, and a small PKI to show it with.
#![allow(clippy::unwrap_used, reason = "a panic is how a fuzzer learns of a fault")]

mod certificates;
mod files;
mod voms;

pub use certificates::CERTIFICATES;
pub use files::FILES;
pub use voms::VOMS;

use std::sync::LazyLock;

use openssl::bn::{BigNum, BigNumContext};
use openssl::ec::{EcGroup, EcKey, EcPoint};
use openssl::nid::Nid;

use super::issue::throwaway::ThrowawayCa;
use super::keys::key::PrivateKey;
use super::{Chain, Signer, TrustStore};

const OWNER_NAME: &str = "/O=Procura Demo/CN=owner";

static ISSUER: LazyLock<ThrowawayCa> = LazyLock::new(|| ThrowawayCa::new(&key(2)).unwrap());

static TRUST: LazyLock<TrustStore> = LazyLock::new(|| {
    let directory = tempfile::tempdir().unwrap();
    ISSUER.install(directory.path()).unwrap();
    TrustStore::load(directory.path()).unwrap()
});

pub static CA: LazyLock<Signer> = LazyLock::new(|| {
    let chain = Chain::new(TRUST.authorities().iter().cloned().map(Ok));
    Signer::new(chain.unwrap(), key(2)).unwrap()
});

pub static OWNER: LazyLock<Signer> =
    LazyLock::new(|| ISSUER.issue("owner", &["a.example.org"], key(3)).unwrap());

/// The same on every run, so that a saved input still matches its key and its CA.
fn key(secret: u32) -> PrivateKey {
    let curve = EcGroup::from_curve_name(Nid::X9_62_PRIME256V1).unwrap();
    let (secret, mut public) = (BigNum::from_u32(secret).unwrap(), EcPoint::new(&curve).unwrap());
    public.mul_generator2(&curve, &secret, &mut BigNumContext::new().unwrap()).unwrap();
    EcKey::from_private_components(&curve, &secret, &public).unwrap().try_into().unwrap()
}
