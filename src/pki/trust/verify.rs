//! Deciding whether a chain is trusted.
//!
//! OpenSSL builds the path and checks signatures, CA constraints and RFC 3820's
//! naming and path lengths. The grid's additions follow: policy languages, CRLs
//! and signing policies.

use std::ops::Deref;
use std::sync::Arc;

use openssl::stack::Stack;
use openssl::x509::store::X509Store;
use openssl::x509::{X509StoreContext, X509StoreContextRef};

use super::store::VerifiedPath;
use crate::base::clock::Timestamp;
use crate::pki::certificate::Role;
use crate::pki::keys::key;
use crate::pki::voms::Attributes;
use crate::pki::{Certificate, Chain, PkiError, ProxyKind, TrustStore, Untrusted};

/// A chain that led to a trusted CA when it was checked. It says nothing of who
/// holds the key: that takes a handshake or a challenge.
#[derive(Clone, Debug)]
pub struct VerifiedChain {
    chain: Chain,
    expires: Timestamp,
    attributes: Attributes,
    certified: [Certificate; 2],
}

impl VerifiedChain {
    /// The certificate that a CA gave its holder, and that CA's.
    pub fn certified(&self) -> &[Certificate; 2] {
        &self.certified
    }

    /// Bad attributes leave the chain itself good.
    pub fn attributes(&self) -> &Attributes {
        &self.attributes
    }

    /// Unlike [`Chain::not_after`], this counts the CAs on its path.
    pub fn expires(&self) -> Timestamp {
        self.expires
    }
}

impl Deref for VerifiedChain {
    type Target = Chain;

    fn deref(&self) -> &Chain {
        &self.chain
    }
}

impl TrustStore {
    pub fn verify(&self, chain: &Chain, now: Timestamp) -> Result<VerifiedChain, Untrusted> {
        let VerifiedPath { expires, attributes, issuer, .. } = &*self.verified_path(chain, now)?;
        Ok(VerifiedChain {
            chain: chain.clone(),
            expires: *expires,
            attributes: attributes.clone(),
            certified: [chain.own().last().unwrap_or(chain.leaf()).clone(), issuer.clone()],
        })
    }

    fn verified_path(&self, chain: &Chain, now: Timestamp) -> Result<Arc<VerifiedPath>, Untrusted> {
        let digest = chain.digest();
        let remembered = self.verdicts.lock().get(&digest).cloned();
        if let Some(path) = remembered.filter(|path| path.holds.contains(&now)) {
            return Ok(path);
        }
        let path = Arc::new(judge(self, chain, now)?);
        self.verdicts.lock().put(digest, Arc::clone(&path));
        Ok(path)
    }
}

fn judge(trust: &TrustStore, chain: &Chain, now: Timestamp) -> Result<VerifiedPath, Untrusted> {
    // First, because OpenSSL's words for these faults would not help their holder.
    for certificate in chain.own() {
        check_alone(certificate, now)?;
    }
    let path =
        build_path(&trust.anchors, chain, now).map_err(|error| invalid(chain.leaf(), error))??;
    for offered in path.issuers().iter().filter(|each| !trust.authorities.contains(each)) {
        check_alone(offered, now)?;
    }
    if path.issuers().is_empty() {
        return Err(invalid(path.leaf(), "it is a root CA's own certificate"));
    }
    // Callers read identity, limits and path lengths from the chain as presented.
    let proxies = |chain: &Chain| {
        chain.iter().filter(|each| each.proxy_kind().is_some()).cloned().collect::<Vec<_>>()
    };
    if proxies(&path) != proxies(chain) || path.identity() != chain.identity() {
        return Err(invalid(chain.leaf(), "its chain holds certificates that are no part of it"));
    }
    check_issuer_spellings(&path)?;
    check_independent_names(&path)?;

    let expires = path.iter().map(Certificate::not_after).fold(Timestamp::NEVER, Ord::min);
    let mut holds_until = expires;
    let issuances =
        || path.iter().zip(path.issuers()).filter(|(issued, _)| issued.proxy_kind().is_none());
    for (certificate, ca) in issuances() {
        holds_until = holds_until.min(check_issuance(trust, certificate, ca, now)?);
    }
    // Last, so that it hides no fault of the chain's own.
    if trust.requires_crls() {
        for (certificate, ca) in issuances() {
            if !trust.crls.get(&name_hash(ca)?).is_some_and(|crls| crls.cover(certificate)) {
                return Err(Untrusted::NoCrl { issuer: ca.subject().clone() });
            }
        }
    }
    // Only proxies carry attributes, and a signer is none, so this goes one level deep.
    let verify_signer = |signer: &Chain| Ok(trust.verified_path(signer, now)?.holds.end);
    let mut holds = now..holds_until;
    let attributes = trust.vomsdir.judge(&path, &mut holds, verify_signer);
    // The directory's own copy where it has one, which all its chains share.
    let issuer = issuances().next().map_or(path.leaf(), |(_, ca)| ca);
    let issuer = trust.authorities.iter().find(|own| *own == issuer).unwrap_or(issuer).clone();
    Ok(VerifiedPath { holds, expires, attributes, issuer })
}

pub(in crate::pki) fn invalid(certificate: &Certificate, cause: impl ToString) -> Untrusted {
    Untrusted::Invalid { subject: certificate.subject().clone(), cause: cause.to_string() }
}

pub(super) fn check_alone(certificate: &Certificate, now: Timestamp) -> Result<(), Untrusted> {
    let subject = || certificate.subject().clone();
    match certificate.role() {
        Role::PreRfcProxy => return Err(Untrusted::PreRfcProxy { subject: subject() }),
        Role::ProxyInUnknownLanguage(language) => {
            return Err(Untrusted::UnknownPolicyLanguage {
                subject: subject(),
                language: language.clone(),
            });
        }
        Role::Ordinary | Role::Proxy { .. } => {}
    }
    check_dates(certificate, now)?;
    let strength = certificate.public_key().and_then(|key| key::check_strength(&key));
    strength.map_err(|error| invalid(certificate, error))
}

fn check_dates(certificate: &Certificate, now: Timestamp) -> Result<(), Untrusted> {
    let subject = || certificate.subject().clone();
    if now < certificate.not_before() {
        return Err(Untrusted::NotYetValid { subject: subject(), at: certificate.not_before() });
    }
    if now >= certificate.not_after() {
        return Err(Untrusted::Expired { subject: subject(), at: certificate.not_after() });
    }
    Ok(())
}

/// The outer error is a failure to ask; the inner one is OpenSSL's refusal.
pub(super) fn build_path(
    anchors: &X509Store,
    chain: &Chain,
    now: Timestamp,
) -> Result<Result<Chain, Untrusted>, PkiError> {
    let mut offered = Stack::new()?;
    for issuer in chain.issuers().iter().filter_map(|issuer| issuer.openssl().ok()) {
        offered.push(issuer.clone())?;
    }
    X509StoreContext::new()?.init(anchors, chain.leaf().openssl()?, &offered, |context| {
        Ok(if context.verify_cert()? {
            Chain::new(context.chain().into_iter().flatten().map(Certificate::from_openssl)).map(Ok)
        } else {
            crate::pki::clear_openssl_errors();
            Ok(Err(refusal(context, chain, now)))
        })
    })?
}

fn refusal(context: &X509StoreContextRef, chain: &Chain, now: Timestamp) -> Untrusted {
    /// OpenSSL's codes for a path that ends before it reaches a trusted root.
    const NO_TRUSTED_ISSUER: [i32; 5] = [2, 18, 19, 20, 21];

    let culprit =
        context.current_cert().and_then(|culprit| Certificate::from_openssl(culprit).ok());
    let culprit = culprit.as_ref().unwrap_or(chain.leaf());
    if NO_TRUSTED_ISSUER.contains(&context.error().as_raw()) {
        return Untrusted::UnknownIssuer { issuer: culprit.issuer().clone() };
    }
    check_dates(culprit, now)
        .err()
        .unwrap_or_else(|| invalid(culprit, context.error().error_string()))
}

/// OpenSSL links names whatever their case and spacing, and a proxy's holder
/// writes its issuer field, from which identities are read.
fn check_issuer_spellings(path: &Chain) -> Result<(), Untrusted> {
    for (proxy, parent) in
        path.iter().zip(path.issuers()).filter(|(each, _)| each.proxy_kind().is_some())
    {
        if proxy.issuer() != parent.subject()
            || proxy.subject().added_common_name(parent.subject()).is_none()
        {
            return Err(invalid(
                proxy,
                "it does not spell its issuer's name as that certificate does",
            ));
        }
    }
    Ok(())
}

/// A proxy's holder chooses its last CN. Where that becomes part of an
/// identity, `CN=victim` would satisfy the pattern `*/CN=victim`.
fn check_independent_names(path: &Chain) -> Result<(), Untrusted> {
    let in_identity =
        path.iter().skip_while(|each| each.proxy_kind() != Some(ProxyKind::Independent));
    for proxy in in_identity.filter(|each| each.proxy_kind().is_some()) {
        let added = proxy.subject().added_common_name(proxy.issuer());
        if !added.is_some_and(|name| name.bytes().all(|byte| byte.is_ascii_digit())) {
            return Err(invalid(proxy, "the names that an independent proxy adds must be numeric"));
        }
    }
    Ok(())
}

fn name_hash(ca: &Certificate) -> Result<u32, Untrusted> {
    Ok(ca.openssl().map_err(|error| invalid(ca, error))?.subject_name_hash())
}

/// Says how long the answer holds.
fn check_issuance(
    trust: &TrustStore,
    certificate: &Certificate,
    ca: &Certificate,
    now: Timestamp,
) -> Result<Timestamp, Untrusted> {
    let hash = name_hash(ca)?;
    let fresh_until = match trust.crls.get(&hash).map(|crls| crls.check(certificate, ca, now)) {
        Some(Err(Untrusted::CrlExpired { .. })) if trust.tolerates_stale_crls => now,
        Some(checked) => checked?,
        None => Timestamp::NEVER,
    };
    let (issuer, subject) = (ca.subject().clone(), certificate.subject().clone());
    let policies = trust.signing_policies.get(&hash).into_iter().flatten();
    let mut policies = policies.filter(|policy| policy.governs(ca.subject())).peekable();
    if policies.peek().is_none() {
        return Err(Untrusted::NoSigningPolicy { issuer });
    }
    if !policies.any(|policy| policy.allows(&subject)) {
        return Err(Untrusted::OutsideSigningPolicy { issuer, subject });
    }
    Ok(fresh_until)
}
