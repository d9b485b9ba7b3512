//! A certificate with the ones that vouch for it, as somebody presented them.

use sha2::{Digest, Sha256};

use super::certificate::Role;
use super::{Certificate, Name, PkiError, ProxyKind, pem};
use crate::base::clock::Timestamp;

/// Each renewal through a repository adds two proxies, so honest chains can
/// pass ten. Each certificate costs a signature check.
pub(super) const MAX_CERTIFICATES: usize = 32;

/// What a chain claims. Only a [`VerifiedChain`](super::VerifiedChain) proves anything.
#[derive(Clone, Debug, PartialEq)]
pub struct Chain {
    leaf: Certificate,
    issuers: Vec<Certificate>,
}

impl Chain {
    /// The first certificate is the leaf. The others are put in issuing order,
    /// and repeats are dropped.
    pub fn new(
        certificates: impl IntoIterator<Item = Result<Certificate, PkiError>>,
    ) -> Result<Self, PkiError> {
        let mut certificates = certificates.into_iter();
        let leaf = certificates.next().ok_or(PkiError::Missing("certificate"))??;
        let mut unplaced = Vec::new();
        for (count, certificate) in (2..).zip(certificates) {
            if count > MAX_CERTIFICATES {
                return Err(PkiError::ChainTooLong(MAX_CERTIFICATES));
            }
            let certificate = certificate?;
            if certificate != leaf && !unplaced.contains(&certificate) {
                unplaced.push(certificate);
            }
        }
        let mut issuers = Vec::with_capacity(unplaced.len());
        while let Some(next) = {
            let wanted = issuers.last().unwrap_or(&leaf).issuer();
            unplaced.iter().position(|candidate| candidate.subject() == wanted)
        } {
            issuers.push(unplaced.remove(next));
        }
        issuers.append(&mut unplaced);
        Ok(Self { leaf, issuers })
    }

    pub fn from_der(certificates: &[impl AsRef<[u8]>]) -> Result<Self, PkiError> {
        Self::new(certificates.iter().map(|der| Certificate::from_der(der.as_ref())))
    }

    /// The certificates in PEM text. Anything else in it is passed over.
    pub fn from_pem(text: &[u8]) -> Result<Self, PkiError> {
        Self::new(pem::blocks(text)?.iter().filter_map(pem::Block::certificate))
    }

    pub fn to_pem(&self) -> String {
        pem::public(pem::CERTIFICATE, self.iter().map(Certificate::der))
    }

    /// This chain under a certificate that its leaf has issued.
    pub fn extended(&self, leaf: Certificate) -> Result<Self, PkiError> {
        Self::new([leaf].into_iter().chain(self.iter().cloned()).map(Ok))
    }

    pub fn leaf(&self) -> &Certificate {
        &self.leaf
    }

    pub fn issuers(&self) -> &[Certificate] {
        &self.issuers
    }

    pub fn iter(&self) -> impl Iterator<Item = &Certificate> {
        [&self.leaf].into_iter().chain(&self.issuers)
    }

    /// Whom the chain speaks for: the first certificate that does not merely
    /// inherit its issuer's identity.
    pub fn identity(&self) -> &Name {
        let mut identity = self.leaf.subject();
        for certificate in self.iter() {
            match certificate.role() {
                Role::Ordinary | Role::Proxy { kind: ProxyKind::Independent, .. } => break,
                _ => identity = certificate.issuer(),
            }
        }
        identity
    }

    /// Whom a CA certified: the name above all the proxies, of whatever kind.
    pub fn end_entity(&self) -> &Name {
        let proxies = self.iter().take_while(|certificate| *certificate.role() != Role::Ordinary);
        proxies.last().map_or(self.leaf.subject(), Certificate::issuer)
    }

    /// A limited proxy limits everything below it, whatever that claims to be.
    pub fn is_limited(&self) -> bool {
        self.iter().any(|certificate| certificate.proxy_kind() == Some(ProxyKind::Limited))
    }

    /// The proxies, and the certificate that a CA gave their holder. The rest are only offered:
    /// a verifier may have newer copies of them, or need none.
    pub fn own(&self) -> impl Iterator<Item = &Certificate> {
        self.iter().take(1 + self.iter().take_while(|each| *each.role() != Role::Ordinary).count())
    }

    /// When all of [its own part](Chain::own) has become valid.
    pub fn not_before(&self) -> Timestamp {
        self.own().map(Certificate::not_before).fold(self.leaf.not_before(), Ord::max)
    }

    /// When the first of its own part expires.
    pub fn not_after(&self) -> Timestamp {
        self.own().map(Certificate::not_after).fold(self.leaf.not_after(), Ord::min)
    }

    /// Fails if a path length limit forbids one more proxy under the leaf.
    pub fn check_can_delegate(&self) -> Result<(), PkiError> {
        for (proxies_below, certificate) in (0..).zip(self.iter()) {
            if let Role::Proxy { path_length: Some(allowed), .. } = certificate.role()
                && *allowed <= proxies_below
            {
                return Err(PkiError::PathLengthExhausted(certificate.subject().clone()));
            }
        }
        Ok(())
    }

    /// Fails unless each proxy is signed by the certificate above it. This is what a receiver can
    /// check without trusting the chain's CA.
    pub fn check_links(&self) -> Result<(), PkiError> {
        for (above, proxy) in self.own().enumerate() {
            let is_signed = |issuer| proxy.is_signed_by(issuer);
            if *proxy.role() != Role::Ordinary && !self.issuers.get(above).is_some_and(is_signed) {
                return Err(PkiError::BadSignature(proxy.issuer().clone()));
            }
        }
        Ok(())
    }

    /// DER states its own length, so equal digests mean equal chains.
    pub(super) fn digest(&self) -> [u8; 32] {
        self.iter()
            .fold(Sha256::new(), |hash, each| hash.chain_update(each.der()))
            .finalize()
            .into()
    }
}
