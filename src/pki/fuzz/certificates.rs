//! The DER that peers send: certificates, requests and keys.
#![allow(clippy::unwrap_used, reason = "a panic is how a fuzzer learns of a fault")]

use std::time::Duration;

use openssl::hash::MessageDigest;
use openssl::nid::Nid;
use openssl::symm::Cipher;
use openssl::x509::{X509, X509NameRef};

use super::{CA, OWNER, OWNER_NAME, TRUST};
use crate::base::clock::Timestamp;
use crate::base::fuzz_harness::{Parser, accepted, seeds};
use crate::base::secret::Secret;
use crate::base::text;
use crate::pki::issue::proxy::{self, Terms};
use crate::pki::keys::cost;
use crate::pki::keys::key::{self, ENCRYPTED_PKCS8, PackedKey};
use crate::pki::{Certificate, CertificateRequest, Chain, Name, ProxyKind, Signer, handshake, pem};

pub const CERTIFICATES: &[Parser] = &[
    Parser { name: "certificate", seeds: certificates, check: certificate },
    Parser { name: "certificate-message", seeds: messages, check: message },
    Parser { name: "signed", seeds: drafts, check: signed },
    Parser { name: "certificate-request", seeds: requests, check: request },
    Parser { name: "key", seeds: keys, check: private_key },
];

const LABELS: [&str; 4] = ["PRIVATE KEY", "EC PRIVATE KEY", "RSA PRIVATE KEY", ENCRYPTED_PKCS8];
const PASSPHRASE: &str = "correct horse";

fn certificates() -> Vec<Vec<u8>> {
    let proxy = proxy::issue(&OWNER, OWNER.key(), Terms::default(), Timestamp::now()).unwrap();
    proxy.iter().chain(CA.chain().iter()).map(|each| each.der().into()).collect()
}

fn certificate(der: &[u8]) -> Option<()> {
    let certificate = read(der)?;
    // No change to a certificate makes it somebody else's.
    if let Some(verified) = accepted(TRUST.verify(&below_owner(certificate), Timestamp::now())) {
        assert_eq!(verified.identity().as_str(), OWNER_NAME);
    }
    Some(())
}

fn messages() -> Vec<Vec<u8>> {
    let sized = |field: &[u8]| [&(field.len() as u32).to_be_bytes()[1..], field].concat();
    certificates().iter().map(|der| [vec![11], sized(&sized(&sized(der)))].concat()).collect()
}

/// A key that a TLS 1.2 handshake lets by is not one that OpenSSL finds costly.
fn message(input: &[u8]) -> Option<()> {
    handshake::is_affordable(input, true);
    let [11, _, _, _, _, _, _, a, b, c, rest @ ..] = input else {
        return None;
    };
    let leaf = rest.get(..u32::from_be_bytes([0, *a, *b, *c]) as usize)?;
    let is_listed = input.get(4..7) != Some(&[0; 3]);
    (is_listed && handshake::is_affordable(input, false)).then_some(())?;
    let key = X509::from_der(leaf).and_then(|leaf| leaf.public_key()).ok()?;
    assert!(key.bits() <= cost::MAX_RSA_BITS && key.dsa().is_err());
    assert!(key.rsa().ok().is_none_or(|rsa| rsa.e().num_bits() <= 256));
    assert!(key.ec_key().ok().is_none_or(|ec| ec.group().curve_name().is_some()));
    Some(())
}

fn below_owner(leaf: Certificate) -> Chain {
    OWNER.chain().extended(leaf).unwrap()
}

/// OpenSSL checks the signatures and we read the names, so the two must see the same ones.
fn read(der: &[u8]) -> Option<Certificate> {
    let ours = accepted(Certificate::from_der(der))?;
    ours.describe_role();
    let theirs = accepted(ours.openssl())?;
    assert_same_attributes(ours.subject(), theirs.subject_name());
    assert_same_attributes(ours.issuer(), theirs.issuer_name());
    Some(ours)
}

fn assert_same_attributes(ours: &Name, theirs: &X509NameRef) {
    assert!(ours.as_str().bytes().all(|byte| matches!(byte, b' '..=b'~')), "{ours:?}");
    let unescaped = ours.as_str().replace("\\/", "_").replace("\\+", "_");
    let ours: Vec<_> = unescaped.split(['/', '+']).skip(1).collect();
    assert_eq!(ours.len(), theirs.entries().count(), "{unescaped}");
    for (attribute, entry) in ours.into_iter().zip(theirs.entries()) {
        let label = attribute.split_once('=').unwrap().0;
        match entry.object().nid() {
            // The binding prints no more than this.
            Nid::UNDEF if label.len() >= 80 => assert!(!label.contains(' '), "{label}"),
            Nid::UNDEF => assert_eq!(label, entry.object().to_string()),
            known => assert_eq!(label, known.short_name().unwrap()),
        }
    }
}

/// Who signs (1 byte), then fields between `|`s: an extension's OID and value, and
/// for each attribute its OID, then its string's tag and contents. The tag's top
/// bit joins an attribute to the one before.
fn drafts() -> Vec<Vec<u8>> {
    let owner = b"U\x04\x0a|\x0cProcura Demo|U\x04\x03|\x0cowner";
    let proxy = |language: u8| {
        let info = b"1+\x06\x01\x05\x05\x07\x01\x0e|0\x0f\x02\x01\x010\x0a\x06\x08+\x06\x01\x05\x05\x07\x15";
        [&info[..], &[language], b"|", owner, b"|U\x04\x03|\x137"].concat()
    };
    let host = [b"0U\x1d\x11|0\x15\x82\x0d*.example.org\x87\x04\x7f\0\0\x01|", &owner[..]].concat();
    let usage = [b"0U\x1d\x0f|\x03\x02\x05\xe0|", &owner[..], b"|U\x04\x0b|\x8chost/a+\xc3\xa9"];
    vec![proxy(1), proxy(2), host, usage.concat()]
}

fn value(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let mut der = yasna::construct_der(|writer| writer.write_bytes(&parts.concat()));
    *der.first_mut().unwrap() = tag;
    der
}

/// Lengths and the signature are made to fit, which blind changes would never manage.
fn sign(issuer: &Signer, draft: &[u8]) -> Option<Vec<u8>> {
    const ECDSA_SHA256: &[u8] = b"\x30\x0a\x06\x08\x2a\x86\x48\xce\x3d\x04\x03\x02";
    let sequence = |parts: &[&[u8]]| value(0x30, parts);
    let fields: Vec<_> = draft.split(|&byte| byte == b'|').collect();
    let ([id, contents], attributes) = fields.as_chunks().0.split_first()?;
    let mut sets: Vec<Vec<u8>> = Vec::new();
    for [id, string] in attributes {
        let (&tag, string) = string.split_first()?;
        let attribute = sequence(&[&value(6, &[id]), &value(tag & 0x7F, &[string])]);
        match sets.last_mut() {
            Some(set) if tag > 0x7F => set.extend(attribute),
            _ => sets.push(attribute),
        }
    }
    let subject: Vec<_> = sets.iter().flat_map(|set| value(0x31, &[set])).collect();
    let extension = sequence(&[&value(6, &[id]), b"\x01\x01\xff", &value(4, &[contents])]);
    let body = sequence(&[
        b"\xa0\x03\x02\x01\x02\x02\x01\x07",
        ECDSA_SHA256,
        issuer.chain().leaf().parsed().unwrap().subject().as_raw(),
        b"\x30\x20\x17\x0d200101000000Z\x18\x0f99990101000000Z",
        &sequence(&[&subject]),
        OWNER.chain().leaf().parsed().unwrap().public_key().raw,
        &value(0xA3, &[&sequence(&[&extension])]),
    ]);
    let signature = key::sign(issuer.key(), MessageDigest::sha256(), &body).unwrap();
    Some(sequence(&[&body, ECDSA_SHA256, &value(3, &[&[0], &signature])]))
}

/// Whatever a user signs, it is that user's proxy. Whatever the CA signs is within its policy.
fn signed(input: &[u8]) -> Option<()> {
    let (by_owner, draft) = input.split_first().map(|(who, draft)| (who & 1 == 1, draft))?;
    let leaf = read(&sign(if by_owner { &OWNER } else { &CA }, draft)?)?;
    let chain = if by_owner { below_owner(leaf) } else { Chain::new([Ok(leaf)]).unwrap() };
    let verified = accepted(TRUST.verify(&chain, Timestamp::now()))?;
    let identity = verified.identity().as_str();
    let names_host = ["a.example.org", "127.0.0.1"].map(|host| verified.names_host(host));
    match chain.leaf().proxy_kind() {
        _ if !by_owner => {
            assert!(identity.to_lowercase().starts_with("/o=procura demo/"), "{identity}");
        }
        Some(ProxyKind::Independent) => {
            let added = identity.strip_prefix(OWNER_NAME).unwrap().strip_prefix("/CN=").unwrap();
            assert!(added.bytes().all(|byte| byte.is_ascii_digit()), "{identity}");
            assert_eq!(names_host, [false, false]);
        }
        _ => assert_eq!((identity, names_host), (OWNER_NAME, [true, false])),
    }

    let signer = Signer::new(chain.clone(), OWNER.key().clone()).unwrap();
    let terms = Terms { lifetime: Some(Duration::from_secs(3600)), ..Terms::default() };
    let proxy = accepted(proxy::issue(&signer, OWNER.key(), terms, Timestamp::now()))?;
    assert_eq!(proxy.is_limited(), chain.is_limited());
    assert_eq!(proxy.end_entity(), chain.end_entity());
    Some(())
}

fn requests() -> Vec<Vec<u8>> {
    let keys = [OWNER.key().clone(), key::generate_rsa(key::RSA_BITS).unwrap()];
    seeds(keys.map(|key| proxy::request(&key).unwrap()))
}

/// A proxy certifies the key that was asked for.
fn request(der: &[u8]) -> Option<()> {
    let request = accepted(CertificateRequest::from_der(der, key::RSA_BITS))?;
    accepted(request.check_for_authority(key::RSA_BITS));
    let chain = accepted(proxy::issue(&OWNER, request.key(), Terms::default(), Timestamp::now()))?;
    assert!(accepted(chain.leaf().public_key())?.public_eq(request.key()));
    Some(())
}

fn keys() -> Vec<Vec<u8>> {
    let (key, passphrase) = (OWNER.key(), PASSPHRASE.as_bytes());
    let pems = [
        key.private_key_to_pem_pkcs8().unwrap(),
        key.ec_key().unwrap().private_key_to_pem().unwrap(),
        key::generate_rsa(512).unwrap().rsa().unwrap().private_key_to_pem().unwrap(),
        key.private_key_to_pem_pkcs8_passphrase(Cipher::aes_256_cbc(), passphrase).unwrap(),
        key.private_key_to_pem_pkcs8_passphrase(Cipher::des_ede3_cbc(), passphrase).unwrap(),
        key::to_pem(key, &PASSPHRASE.into()).unwrap().expose().into(),
    ];
    seeds(pems.map(|pem| {
        let block = pem::blocks(&pem).unwrap().remove(0);
        let label = LABELS.iter().position(|label| label.as_bytes() == block.label).unwrap();
        [&[label as u8], block.decode().unwrap().expose()].concat()
    }))
}

/// The number of a label, then DER: base64 would hide the structure from the fuzzer.
fn private_key(input: &[u8]) -> Option<()> {
    const SCRYPT: &[u8] = b"\x2b\x06\x01\x04\x01\xda\x47\x04\x0b";
    let (&label, der) = input.split_first()?;
    let mut pem = Secret::default();
    pem::append(&mut pem, LABELS.get(usize::from(label))?, der);
    let packed = accepted(PackedKey::find(pem.expose()))?;
    assert_eq!(packed.pem(), &pem);
    // It would take nearly all of a run.
    if text::contains(der, SCRYPT) {
        return Some(());
    }
    let key = accepted(packed.open(&PASSPHRASE.into()))?;
    assert_eq!(packed.open(&"wrong horse".into()).is_err(), packed.is_encrypted());
    accepted(key::check_strength(&key));
    Some(())
}
