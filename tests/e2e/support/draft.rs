//! Certificates before they are signed: sound by default, and adjustable into unsound ones.

use std::sync::atomic::{AtomicU32, Ordering};

use openssl::asn1::{Asn1Object, Asn1OctetString, Asn1Time, Asn1Type};
use openssl::bn::BigNum;
use openssl::hash::MessageDigest;
use openssl::pkey::{HasPublic, PKeyRef};
use openssl::x509::extension::{BasicConstraints, SubjectAlternativeName, SubjectKeyIdentifier};
use openssl::x509::{X509, X509Extension, X509Name, X509NameRef};
use yasna::models::ObjectIdentifier;

use super::keys::{self, Key};
use super::{Credential, DAY, HOUR, now};

pub const PROXY_CERT_INFO: &str = "1.3.6.1.5.5.7.1.14";
const DRAFT_PROXY_CERT_INFO: &str = "1.3.6.1.4.1.3536.1.222";
const KEY_USAGE: &str = "2.5.29.15";

/// Bits of the first byte of keyUsage.
pub mod usage {
    pub const DIGITAL_SIGNATURE: u8 = 0x80;
    pub const NON_REPUDIATION: u8 = 0x40;
    pub const KEY_ENCIPHERMENT: u8 = 0x20;
    pub const DATA_ENCIPHERMENT: u8 = 0x10;
    pub const CERT_SIGN: u8 = 0x04;
    pub const CRL_SIGN: u8 = 0x02;
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Proxy {
    Full,
    Limited,
    Independent,
    UnknownLanguage,
    /// Globus Toolkit 2: `CN=proxy` and no extension.
    Legacy,
    /// Globus Toolkit 3: the extension under the number it had before RFC 3820.
    PreStandard,
}

impl Proxy {
    pub fn language(self) -> ObjectIdentifier {
        let dotted = match self {
            Self::Full | Self::Legacy | Self::PreStandard => "1.3.6.1.5.5.7.21.1",
            Self::Independent => "1.3.6.1.5.5.7.21.2",
            Self::Limited => "1.3.6.1.4.1.3536.1.1.1.9",
            Self::UnknownLanguage => "1.3.6.1.4.1.32473.1",
        };
        dotted.parse().unwrap()
    }
}

#[derive(Clone, Copy)]
enum Role {
    Authority,
    User,
    Host,
    Proxy(Proxy),
}

pub struct Draft {
    role: Role,
    subject: X509Name,
    serial: u32,
    key: Option<Key>,
    validity: (i64, i64),
    key_usage: u8,
    path_length: Option<u32>,
    extension: Option<(String, Vec<u8>)>,
    host_name: &'static str,
    pub digest: MessageDigest,
}

impl Draft {
    pub fn authority(dn: &str) -> Self {
        Self::new(Role::Authority, parse_name(dn), 365 * DAY)
            .key_usage(usage::CERT_SIGN | usage::CRL_SIGN)
    }

    pub fn user(dn: &str) -> Self {
        Self::new(Role::User, parse_name(dn), 300 * DAY)
    }

    /// A server certificate for every name of the loopback interface.
    pub fn host(dn: &str) -> Self {
        Self::new(Role::Host, parse_name(dn), 300 * DAY)
    }

    pub fn proxy(parent: &Credential, kind: Proxy) -> Self {
        match kind {
            Proxy::Legacy => Self::proxy_named(parent, kind, "proxy"),
            _ => Self::proxy_named(parent, kind, &next_number().to_string()),
        }
    }

    pub fn proxy_named(parent: &Credential, kind: Proxy, common_name: &str) -> Self {
        let subject = extend_name(parent.cert.subject_name(), common_name);
        Self::new(Role::Proxy(kind), subject, 7 * DAY)
    }

    fn new(role: Role, subject: X509Name, lifetime: i64) -> Self {
        Self {
            role,
            subject,
            serial: next_number(),
            key: None,
            validity: (-HOUR, lifetime),
            key_usage: usage::DIGITAL_SIGNATURE | usage::KEY_ENCIPHERMENT,
            path_length: None,
            extension: None,
            host_name: "localhost",
            digest: MessageDigest::sha256(),
        }
    }

    pub fn host_name(self, host_name: &'static str) -> Self {
        Self { host_name, ..self }
    }

    pub fn key(mut self, key: Key) -> Self {
        self.key = Some(key);
        self
    }

    /// Both ends are in seconds from the moment of signing.
    pub fn valid(mut self, from: i64, until: i64) -> Self {
        self.validity = (from, until);
        self
    }

    pub fn key_usage(mut self, bits: u8) -> Self {
        self.key_usage = bits;
        self
    }

    pub fn path_length(mut self, length: u32) -> Self {
        self.path_length = Some(length);
        self
    }

    /// Not critical.
    pub fn extension(mut self, oid: &str, der: &[u8]) -> Self {
        self.extension = Some((oid.into(), der.into()));
        self
    }

    pub fn self_signed(mut self) -> Credential {
        let key = self.key.take().unwrap_or_else(keys::rsa);
        let certificate = self.sign(&key, &self.subject, &key);
        Credential::new(vec![certificate], key)
    }

    pub fn signed_by(mut self, issuer: &Credential) -> Credential {
        let key = self.key.take().unwrap_or_else(keys::rsa);
        Credential::new(self.certify(&key, issuer), key)
    }

    /// Certifies a key held by someone else. The chain starts with the new certificate and,
    /// as clients send it, leaves out the root.
    pub fn certify(&self, key: &PKeyRef<impl HasPublic>, issuer: &Credential) -> Vec<X509> {
        let mut chain = vec![self.sign(key, issuer.cert.subject_name(), &issuer.key)];
        if !issuer.is_root() {
            chain.extend(issuer.chain());
        }
        chain
    }

    fn sign(&self, key: &PKeyRef<impl HasPublic>, issuer: &X509NameRef, signer: &Key) -> X509 {
        let time = |offset| Asn1Time::from_unix(now() + offset).unwrap();
        let serial = BigNum::from_u32(self.serial).unwrap();
        let serial = serial.to_asn1_integer().unwrap();
        let mut builder = X509::builder().unwrap();
        builder.set_version(2).unwrap();
        builder.set_serial_number(&serial).unwrap();
        builder.set_subject_name(&self.subject).unwrap();
        builder.set_issuer_name(issuer).unwrap();
        builder.set_not_before(&time(self.validity.0)).unwrap();
        builder.set_not_after(&time(self.validity.1)).unwrap();
        builder.set_pubkey(key).unwrap();

        let unused_bits = u8::try_from(self.key_usage.trailing_zeros()).unwrap();
        let key_usage = critical(KEY_USAGE, &[0x03, 2, unused_bits, self.key_usage]);
        builder.append_extension(key_usage).unwrap();
        let of_role = match self.role {
            Role::Authority => Some(self.authority_constraints()),
            Role::User => Some(BasicConstraints::new().critical().build().unwrap()),
            Role::Host => {
                let mut names = SubjectAlternativeName::new();
                names.dns(self.host_name).ip("127.0.0.1").ip("::1");
                Some(names.build(&builder.x509v3_context(None, None)).unwrap())
            }
            Role::Proxy(Proxy::Legacy) => None,
            Role::Proxy(kind) => Some(self.proxy_cert_info(kind)),
        };
        if let Some(extension) = of_role {
            builder.append_extension(extension).unwrap();
        }
        if let Some((oid, der)) = &self.extension {
            builder.append_extension(extension(oid, false, der)).unwrap();
        }
        // As CAs do. VOMS's programs cannot sign without it.
        if matches!(self.role, Role::User | Role::Host) {
            let id = SubjectKeyIdentifier::new().build(&builder.x509v3_context(None, None));
            builder.append_extension(id.unwrap()).unwrap();
        }
        builder.sign(signer, self.digest).unwrap();
        builder.build()
    }

    fn authority_constraints(&self) -> X509Extension {
        let mut constraints = BasicConstraints::new();
        if let Some(length) = self.path_length {
            constraints.pathlen(length);
        }
        constraints.critical().ca().build().unwrap()
    }

    fn proxy_cert_info(&self, kind: Proxy) -> X509Extension {
        let der = yasna::construct_der(|info| {
            info.write_sequence(|info| {
                if let Some(length) = self.path_length {
                    info.next().write_u32(length);
                }
                info.next().write_sequence(|policy| policy.next().write_oid(&kind.language()));
            });
        });
        match kind {
            Proxy::PreStandard => critical(DRAFT_PROXY_CERT_INFO, &der),
            _ => critical(PROXY_CERT_INFO, &der),
        }
    }
}

fn next_number() -> u32 {
    static NEXT: AtomicU32 = AtomicU32::new(1000);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

fn critical(oid: &str, der: &[u8]) -> X509Extension {
    extension(oid, true, der)
}

fn extension(oid: &str, is_critical: bool, der: &[u8]) -> X509Extension {
    let oid = Asn1Object::from_str(oid).unwrap();
    let value = Asn1OctetString::new_from_bytes(der).unwrap();
    X509Extension::new_from_der(&oid, is_critical, &value).unwrap()
}

/// Reads `/DC=org/CN=name`, where `\/` is a slash inside a value.
fn parse_name(dn: &str) -> X509Name {
    let mut name = X509Name::builder().unwrap();
    for part in dn.replace(r"\/", "\0").split('/').skip(1) {
        let (field, value) = part.split_once('=').unwrap();
        name.append_entry_by_text(field, &value.replace('\0', "/")).unwrap();
    }
    name.build()
}

fn extend_name(parent: &X509NameRef, common_name: &str) -> X509Name {
    let mut name = X509Name::builder().unwrap();
    for entry in parent.entries() {
        name.append_entry(entry).unwrap();
    }
    // With the type given, OpenSSL sets no limit on the length.
    name.append_entry_by_text_with_type("CN", common_name, Asn1Type::UTF8STRING).unwrap();
    name.build()
}
