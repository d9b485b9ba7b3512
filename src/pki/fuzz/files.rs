//! The files of a PKI: PEM, CRLs, signing policies, extensions, and names from a map.
#![allow(clippy::unwrap_used, reason = "a panic is how a fuzzer learns of a fault")]

use std::time::Duration;

use openssl::symm::Cipher;
use rcgen::{CertificateParams, CertificateRevocationListParams, Issuer, RevokedCertParams};
use time::OffsetDateTime;

use super::{CA, OWNER};
use crate::base::clock::Timestamp;
use crate::base::fuzz_harness::{Parser, accepted, parts, seeds};
use crate::base::secret::Secret;
use crate::base::text;
use crate::pki::issue::proxy::{self, Terms};
use crate::pki::keys::key::RcgenKey;
use crate::pki::keys::user_files;
use crate::pki::trust::crl::Crls;
use crate::pki::trust::signing_policy::SigningPolicy;
use crate::pki::{Credential, Extensions, ProxyKind, Signer, SubjectName, UserFile, pem};

pub const FILES: &[Parser] = &[
    Parser { name: "pem", seeds: pems, check: pem_blocks },
    Parser { name: "credential", seeds: pems, check: credential },
    Parser { name: "crl", seeds: crls, check: crl },
    Parser { name: "signing-policy", seeds: || seeds([POLICY]), check: signing_policy },
    Parser { name: "glob", seeds: || seeds(["/O=Lab 1/CN=ab\0/o=lab ?/*=*b"]), check: glob },
    Parser { name: "subject", seeds: || seeds([SUBJECT]), check: subject },
    Parser { name: "extensions", seeds: || seeds(EXTENSIONS), check: extensions },
];

const POLICY: &str = "# é\naccess_id_CA X509 '/O=Procura Demo/CN=Throw-away CA'\n\
    pos_rights globus CA:sign\ncond_subjects globus '\"/O=Procura Demo/*\"\n \"/E=é?\"'";
const SUBJECT: &str = r"/DC=org/C=NL/O=Caf\xC3\xA9/CN=host/a\+b\/CN=c\d/Email=a@b/2.5.4.11=x";
const EXTENSIONS: [&str; 2] = [
    "# é\nkeyUsage = critical, \\\n digitalSignature\nnsComment = \"a # $\"\\t'b'\n\
     1.2.3 = ASN1:UTF8String:x\nsubjectAltName = @s\n[ s ]\nDNS.1 = a\nIP.1 = ::1",
    "certificatePolicies = ia5org, 1.2.3, @p\n[p]\npolicyIdentifier = 2.5.29.32.0\n\
     CPS.1 = http://example.org\nuserNotice.1 = @n\n[n]\nexplicitText = UTF8:é",
];

fn pems() -> Vec<Vec<u8>> {
    let chain = proxy::issue(&OWNER, OWNER.key(), Terms::default(), Timestamp::now()).unwrap();
    let proxy = Signer::new(chain, OWNER.key().clone()).unwrap();
    let key = OWNER.key().ec_key().unwrap();
    let key = key.private_key_to_pem_passphrase(Cipher::des_ede3_cbc(), b"secret").unwrap();
    let packed = [proxy.pack(&"".into()), Credential::assemble(OWNER.chain(), &key)];
    seeds(packed.map(|each| [b"Bag Attributes\r\n", each.unwrap().pem().expose()].concat()))
}

fn pem_blocks(input: &[u8]) -> Option<()> {
    for block in accepted(pem::blocks(input))? {
        let (der, headers) = (accepted(block.decode())?, block.headers().collect::<Vec<_>>());
        let mut written = Secret::default();
        pem::append_with_headers(&mut written, block.label, &headers, der.expose());
        let [again] = pem::blocks(written.expose()).unwrap().try_into().ok().unwrap();
        assert_eq!((again.label, again.decode().unwrap()), (block.label, der));
        assert!(again.headers().eq(headers));
    }
    Some(())
}

/// Rewritten in the usual order, it is the same credential.
fn credential(input: &[u8]) -> Option<()> {
    if let Some(certificates) = accepted(user_files::certificates(input)) {
        accepted(UserFile::from_parts(certificates, input));
    }
    let read = accepted(Credential::from_pem(input.into()))?;
    let written = Credential::assemble(read.chain(), input).unwrap();
    let again = Credential::from_pem(written.pem().clone()).unwrap();
    assert_eq!((again.chain(), again.key_pem()), (read.chain(), read.key_pem()));
    assert_eq!(again.is_encrypted(), read.is_encrypted());
    Some(())
}

/// Each revokes the CA's own certificate.
fn crls() -> Vec<Vec<u8>> {
    let now = OffsetDateTime::now_utc();
    let revoked = RevokedCertParams {
        serial_number: hex::decode(CA.chain().leaf().serial()).unwrap().into(),
        revocation_time: now,
        reason_code: Some(rcgen::RevocationReason::KeyCompromise),
        invalidity_date: None,
    };
    let list = CertificateRevocationListParams {
        this_update: now,
        next_update: now + Duration::from_secs(24 * 3600),
        crl_number: 1.into(),
        issuing_distribution_point: None,
        revoked_certs: vec![revoked],
        key_identifier_method: rcgen::KeyIdMethod::PreSpecified(vec![1]),
    };
    let issuer = Issuer::new(CertificateParams::default(), RcgenKey::new(CA.key()).unwrap());
    let list = list.signed_by(&issuer).unwrap();
    vec![list.der().to_vec(), list.pem().unwrap().into()]
}

/// Only a list that the CA signed lets anybody in, and only until it expires.
fn crl(input: &[u8]) -> Option<()> {
    let (mut crls, ca, now) = (Crls::default(), CA.chain().leaf(), Timestamp::now());
    accepted(crls.add(input))?;
    assert!(!crls.lists.is_empty());
    crls.lists.iter().for_each(|list| _ = list.next_update());
    let fresh_until = accepted(crls.check(OWNER.chain().leaf(), ca, now))?;
    assert!((now..=now + Duration::from_secs(25 * 3600)).contains(&fresh_until));
    Some(())
}

fn signing_policy(input: &[u8]) -> Option<()> {
    let (ca, owner) = (CA.chain().leaf().subject(), OWNER.chain().leaf().subject());
    let policies = accepted(SigningPolicy::parse_all(input))?;
    assert!(policies.is_empty() || text::contains(input, b"CA:sign"));
    policies.iter().any(|policy| policy.governs(ca) && policy.allows(owner)).then_some(())
}

/// A name, then one of a signing policy's globs. A matcher that tries every way agrees.
fn glob(input: &[u8]) -> Option<()> {
    let [name, glob] = parts(input);
    let name = SubjectName::parse(&name.get(..256).unwrap_or(name).into()).ok()?;
    let (printed, glob) = (name.name().as_str().to_lowercase(), glob.to_ascii_lowercase());
    // These have more than one spelling, or would end the glob.
    let is_plain = |text: &[u8]| {
        let others = ["\\", "/e=", "/email=", "/userid=", "'", "\""];
        text.is_ascii() && !others.iter().any(|other| text::contains(text, other.as_bytes()))
    };
    if !is_plain(printed.as_bytes()) || !is_plain(&glob) {
        return None;
    }
    let head = b"access_id_CA X509 /CN=ca pos_rights globus CA:sign cond_subjects globus '\"";
    let policy = SigningPolicy::parse_all(&[head, &*glob, b"\"'"].concat()).unwrap().remove(0);

    // The lengths of the name's starts that the glob so far matches, in order.
    let mut ends = vec![0];
    for wanted in glob {
        let fits = |found: &u8| wanted == b'?' || wanted == *found;
        ends = match (wanted, ends.first()) {
            (b'*', Some(&first)) => (first..=printed.len()).collect(),
            _ => {
                ends.retain(|&end| printed.as_bytes().get(end).is_some_and(fits));
                ends.iter().map(|end| end + 1).collect()
            }
        };
    }
    assert_eq!(policy.allows(name.name()), ends.contains(&printed.len()));
    Some(())
}

/// A name as we print it can be pasted into a map.
fn subject(input: &[u8]) -> Option<()> {
    let subject = accepted(SubjectName::parse(&input.into()))?;
    let again = SubjectName::parse(&subject.name().as_str().into()).unwrap();
    assert_eq!(again.name(), subject.name());
    Some(())
}

/// No file changes what kind of proxy is issued, or whose it is.
fn extensions(input: &[u8]) -> Option<()> {
    let extensions = accepted(Extensions::parse(input))?;
    // OpenSSL would read the file that a value names.
    if format!("{extensions:?}").contains("file:") {
        return None;
    }
    let issuer = OWNER.chain().leaf();
    let key = issuer.public_key().unwrap();
    let extensions = accepted(extensions.for_proxy(issuer, &key))?;
    let terms = Terms { limited: true, extensions, ..Terms::default() };
    let proxy = accepted(proxy::issue(&OWNER, &key, terms, Timestamp::now()))?;
    assert_eq!(proxy.leaf().proxy_kind(), Some(ProxyKind::Limited));
    assert_eq!(proxy.identity(), issuer.subject());
    Some(())
}
