//! A hashed directory of CA certificates, signing policies and CRLs.

use std::fs;
use std::path::PathBuf;

use openssl::hash::MessageDigest;
use openssl::pkey::Id;
use openssl::sign::Signer;
use openssl::x509::X509Crl;
use time::OffsetDateTime;
use time::macros::format_description;
use yasna::DERWriter;
use yasna::tags::TAG_UTCTIME;

use super::site::replace_file;
use super::{Credential, DAY, HOUR, now};

/// How long before its CRL was written a certificate was revoked.
pub const REVOKED_AGO: i64 = HOUR / 2;

pub struct TrustDir {
    pub path: PathBuf,
}

impl TrustDir {
    pub fn create(path: PathBuf) -> Self {
        fs::create_dir(&path).unwrap();
        Self { path }
    }

    /// Trusts `authority` for every name under `/DC=org/DC=example`.
    pub fn add(&self, authority: &Credential) {
        self.set_signing_policy(authority, "/DC=org/DC=example/*");
        self.write(authority, "0", authority.cert_pem().as_bytes());
    }

    pub fn set_signing_policy(&self, authority: &Credential, subjects: &str) {
        let mut name = String::new();
        for entry in authority.cert.subject_name().entries() {
            let field = entry.object().nid().short_name().unwrap();
            let value = String::from_utf8_lossy(entry.data().as_slice());
            name += &format!("/{field}={value}");
        }
        let policy = format!(
            "access_id_CA X509 '{name}'\n\
             pos_rights globus CA:sign\n\
             cond_subjects globus '\"{subjects}\"'\n"
        );
        self.write(authority, "signing_policy", policy.as_bytes());
    }

    /// Publishes a current CRL that lists exactly `revoked`.
    pub fn revoke(&self, authority: &Credential, revoked: &[&Credential]) {
        self.write(authority, "r0", &crl(authority, revoked, DAY, None));
    }

    pub fn expire_crl(&self, authority: &Credential) {
        self.write(authority, "r0", &crl(authority, &[], -60, None));
    }

    /// A second, current CRL, which has one critical extension.
    pub fn add_scoped_crl(&self, authority: &Credential, oid: &str, value: &[u8]) {
        self.write(authority, "r1", &crl(authority, &[], DAY, Some((oid, value))));
    }

    pub fn remove(&self, authority: &Credential, extension: &str) {
        fs::remove_file(self.file(authority, extension)).unwrap();
    }

    pub fn file(&self, authority: &Credential, extension: &str) -> PathBuf {
        let hash = authority.cert.subject_name_hash();
        self.path.join(format!("{hash:08x}.{extension}"))
    }

    fn write(&self, authority: &Credential, extension: &str, contents: &[u8]) {
        replace_file(&self.file(authority, extension), contents, 0o644);
    }
}

/// A CRL (RFC 5280, section 5.1) in PEM.
fn crl(
    authority: &Credential,
    revoked: &[&Credential],
    next_update: i64,
    extension: Option<(&str, &[u8])>,
) -> Vec<u8> {
    let issuer = authority.cert.subject_name().to_der().unwrap();
    let list = yasna::construct_der(|list| {
        list.write_sequence(|list| {
            if extension.is_some() {
                list.next().write_u8(1);
            }
            write_algorithm(list.next(), authority);
            list.next().write_der(&issuer);
            write_time(list.next(), -REVOKED_AGO);
            write_time(list.next(), next_update);
            if !revoked.is_empty() {
                list.next().write_sequence(|entries| {
                    for credential in revoked {
                        write_entry(entries.next(), credential);
                    }
                });
            }
            if let Some((oid, value)) = extension {
                let oid: yasna::models::ObjectIdentifier = oid.parse().unwrap();
                let all = yasna::encode_der(&((oid, true, value.to_vec()),));
                list.next().write_tagged(yasna::Tag::context(0), |field| field.write_der(&all));
            }
        });
    });
    let mut signer = Signer::new(MessageDigest::sha256(), &authority.key).unwrap();
    let signature = signer.sign_oneshot_to_vec(&list).unwrap();
    let der = yasna::construct_der(|crl| {
        crl.write_sequence(|crl| {
            crl.next().write_der(&list);
            write_algorithm(crl.next(), authority);
            crl.next().write_bitvec_bytes(&signature, signature.len() * 8);
        });
    });
    X509Crl::from_der(&der).unwrap().to_pem().unwrap()
}

fn write_entry(writer: DERWriter, revoked: &Credential) {
    let serial = revoked.cert.serial_number().to_bn().unwrap();
    writer.write_sequence(|entry| {
        entry.next().write_bigint_bytes(&serial.to_vec(), true);
        write_time(entry.next(), -REVOKED_AGO);
    });
}

fn write_algorithm(writer: DERWriter, signer: &Credential) {
    const SHA256_WITH_RSA: &str = "1.2.840.113549.1.1.11";
    const ECDSA_WITH_SHA256: &str = "1.2.840.10045.4.3.2";
    writer.write_sequence(|fields| {
        if signer.key.id() == Id::RSA {
            fields.next().write_oid(&SHA256_WITH_RSA.parse().unwrap());
            fields.next().write_null();
        } else {
            fields.next().write_oid(&ECDSA_WITH_SHA256.parse().unwrap());
        }
    });
}

fn write_time(writer: DERWriter, from_now: i64) {
    let time = OffsetDateTime::from_unix_timestamp(now() + from_now).unwrap();
    let format = format_description!("[year repr:last_two][month][day][hour][minute][second]Z");
    let text = time.format(format).unwrap();
    writer.write_tagged_implicit(TAG_UTCTIME, |value| value.write_bytes(text.as_bytes()));
}
