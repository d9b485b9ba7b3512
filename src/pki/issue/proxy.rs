//! Delegation: asking for an RFC 3820 proxy certificate, and issuing one.

use std::time::Duration;

use openssl::asn1::{Asn1Object, Asn1OctetString, Asn1Time};
use openssl::bn::BigNum;
use openssl::hash::MessageDigest;
use openssl::pkey::{HasPublic, PKeyRef};
use openssl::rand::rand_bytes;
use openssl::x509::extension::SubjectKeyIdentifier;
use openssl::x509::{X509Builder, X509Extension, X509Name, X509Req};
use rcgen::{CertificateParams, CustomExtension, DistinguishedName, DnType};
use x509_parser::certificate::X509Certificate;
use yasna::models::ObjectIdentifier;

use super::extensions;
use crate::base::clock::Timestamp;
use crate::pki::certificate::{self, EXTENDED_KEY_USAGE, PROXY_CERT_INFO};
use crate::pki::keys::cost;
use crate::pki::keys::key::{self, PrivateKey, PublicKey, RcgenKey};
use crate::pki::{Certificate, Chain, PkiError, ProxyKind, Signer};

/// New certificates start in the past, so that a peer with a slow clock accepts them.
pub const CLOCK_SKEW: Duration = Duration::from_secs(5 * 60);

const KEY_USAGE: &str = "2.5.29.15";
const COMMON_NAME: &[u64] = &[2, 5, 4, 3];

/// A DER certificate request for a full proxy. The issuer chooses the subject.
pub fn request(key: &PrivateKey) -> Result<Vec<u8>, PkiError> {
    let oid: Vec<u64> = PROXY_CERT_INFO.split('.').filter_map(|arc| arc.parse().ok()).collect();
    let mut info = CustomExtension::from_oid_content(&oid, proxy_cert_info(ProxyKind::Full));
    info.set_criticality(true);

    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, "proxy request");
    params.custom_extensions = vec![info];
    let request = params.serialize_request(&RcgenKey::new(key)?);
    Ok(request.map_err(|error| PkiError::malformed("certificate request", error))?.der().to_vec())
}

/// The key in a DER certificate request, if it is strong enough.
///
/// The rest is ignored: clients send dummy subjects and SHA-1 signatures, and a
/// certificate for a key that they do not hold gains them nothing.
pub fn requested_key(der: &[u8], rsa_bits: u32) -> Result<PublicKey, PkiError> {
    let unreadable =
        || PkiError::malformed("certificate request", "it is not valid DER with a public key");
    cost::check_request(der).ok_or_else(unreadable)??;
    let key = X509Req::from_der(der).and_then(|request| request.public_key());
    let key = key.map_err(|_| unreadable())?;
    key::check_strength_for(&key, rsa_bits)?;
    Ok(key)
}

#[derive(Default)]
pub struct Terms {
    /// `None` is all that the issuer's chain has left. Nothing outlasts that chain.
    pub lifetime: Option<Duration>,
    /// Otherwise the proxy is of its issuer's kind.
    pub limited: bool,
    pub extensions: Vec<X509Extension>,
}

/// Certifies `key` as a proxy of `issuer`, and returns the new chain.
pub fn issue(
    issuer: &Signer,
    key: &PKeyRef<impl HasPublic>,
    terms: Terms,
    now: Timestamp,
) -> Result<Chain, PkiError> {
    let chain = issuer.chain();
    chain.check_can_delegate()?;
    let kind = match chain.leaf().proxy_kind() {
        _ if terms.limited || chain.is_limited() => ProxyKind::Limited,
        inherited => inherited.unwrap_or(ProxyKind::Full),
    };
    let not_after =
        terms.lifetime.map_or(Timestamp::NEVER, |span| now + span).min(chain.not_after());
    let parent = chain.leaf().parsed()?;
    let serial = random_serial()?;

    let mut proxy = X509Builder::new()?;
    proxy.set_version(2)?;
    proxy.set_serial_number(&*BigNum::from_slice(&serial.to_be_bytes())?.to_asn1_integer()?)?;
    proxy.set_issuer_name(&*X509Name::from_der(parent.subject().as_raw())?)?;
    proxy.set_subject_name(&*subject_below(&parent, serial)?)?;
    proxy.set_not_before(&*Asn1Time::from_unix((now - CLOCK_SKEW).0)?)?;
    proxy.set_not_after(&*Asn1Time::from_unix(not_after.0)?)?;
    proxy.set_pubkey(key)?;
    // A site's choice replaces an inherited usage, but never the kind of proxy.
    let chosen = terms.extensions.iter().map(extensions::oid).collect::<Result<Vec<_>, _>>()?;
    let mut standard = standard_extensions(&parent, kind)?;
    // Debian's `voms-proxy-init` cannot sign with a certificate that lacks this.
    standard.push(SubjectKeyIdentifier::new().build(&proxy.x509v3_context(None, None))?);
    standard.retain(|each| {
        !extensions::oid(each).is_ok_and(|oid| oid != PROXY_CERT_INFO && chosen.contains(&oid))
    });
    extensions::append_all(&mut proxy, standard.into_iter().chain(terms.extensions))?;
    proxy.sign(issuer.key(), MessageDigest::sha256())?;
    chain.extended(Certificate::from_openssl(&proxy.build())?)
}

/// Makes a proxy of `issuer` with a new RSA key.
pub fn create(
    issuer: &Signer,
    bits: u32,
    terms: Terms,
    now: Timestamp,
) -> Result<Signer, PkiError> {
    let key = key::generate_rsa(bits)?;
    Signer::new(issue(issuer, &key, terms, now)?, key)
}

/// Positive as a signed 64-bit number, which is how Java clients read it.
fn random_serial() -> Result<u64, PkiError> {
    let mut bytes = [0; 8];
    rand_bytes(&mut bytes)?;
    Ok((u64::from_be_bytes(bytes) >> 1).max(1))
}

/// Copies the issuer's name as DER, which keeps string types and multi-valued parts.
fn subject_below(parent: &X509Certificate<'_>, serial: u64) -> Result<X509Name, PkiError> {
    let parts = yasna::parse_ber(parent.subject().as_raw(), |name| {
        name.collect_sequence_of(|part| part.read_der())
    })
    .map_err(|error| PkiError::malformed("name", error))?;
    let der = yasna::construct_der(|writer| {
        writer.write_sequence(|name| {
            parts.iter().for_each(|part| name.next().write_der(part));
            name.next().write_set(|part| {
                part.next().write_sequence(|attribute| {
                    attribute.next().write_oid(&ObjectIdentifier::from_slice(COMMON_NAME));
                    attribute.next().write_printable_string(&serial.to_string());
                });
            });
        });
    });
    Ok(X509Name::from_der(&der)?)
}

fn standard_extensions(
    parent: &X509Certificate<'_>,
    kind: ProxyKind,
) -> Result<Vec<X509Extension>, PkiError> {
    let mut extensions = vec![extension(PROXY_CERT_INFO, true, &proxy_cert_info(kind))?];
    if let Some(usage) =
        parent.key_usage().map_err(|error| PkiError::malformed("key usage", error))?
    {
        const NON_REPUDIATION: u16 = 1 << 1;
        const KEY_CERT_SIGN: u16 = 1 << 5;
        let allowed = usage.value.flags & !(NON_REPUDIATION | KEY_CERT_SIGN);
        extensions.push(extension(KEY_USAGE, true, &named_bits(allowed))?);
    }
    if let Some(purposes) = certificate::extension(parent, EXTENDED_KEY_USAGE)? {
        extensions.push(extension(EXTENDED_KEY_USAGE, false, purposes)?);
    }
    Ok(extensions)
}

pub(in crate::pki) fn extension(
    oid: &str,
    critical: bool,
    der: &[u8],
) -> Result<X509Extension, PkiError> {
    let (oid, value) = (Asn1Object::from_str(oid)?, Asn1OctetString::new_from_bytes(der)?);
    Ok(X509Extension::new_from_der(&oid, critical, &value)?)
}

fn proxy_cert_info(kind: ProxyKind) -> Vec<u8> {
    yasna::construct_der(|writer| {
        writer.write_sequence(|info| {
            info.next().write_sequence(|policy| policy.next().write_oid(&kind.language()))
        });
    })
}

/// A DER bit string whose bit `n` is `flags >> n & 1`, without trailing zeros.
fn named_bits(flags: u16) -> Vec<u8> {
    let len = (u16::BITS - flags.leading_zeros()) as usize;
    let bytes: Vec<u8> =
        flags.reverse_bits().to_be_bytes().into_iter().take(len.div_ceil(8)).collect();
    yasna::construct_der(|writer| writer.write_bitvec_bytes(&bytes, len))
}
