//! Certificates of devices: a TPM's endorsement key, a device's identity, a host's TLS key.
//!
//! Paths are built and CRLs read as for the grid. Makers have no signing policies and issue
//! no proxies, and any certificate in the directory is an anchor, even a leaf.

use std::collections::HashMap;
use std::path::Path;

use openssl::x509::store::X509Store;
use openssl::x509::verify::X509VerifyFlags;
use x509_parser::extensions::{GeneralName, ParsedExtension};
use x509_parser::x509::X509Name;

use super::crl::{Crl, Crls};
use super::store;
use super::verify::{build_path, check_alone, invalid};
use crate::base::clock::Timestamp;
use crate::base::files::{self, FileError};
use crate::base::text;
use crate::pki::{Certificate, Chain, PkiError, Untrusted, pem};

const SERIAL_NUMBER: &str = "2.5.4.5";
const COMMON_NAME: &str = "2.5.4.3";
/// The TCG's: an attribute of a name, two extended key usages, and a certificate policy.
const TPM_MANUFACTURER: &str = "2.23.133.2.1";
const ENDORSEMENT_KEY: &str = "2.23.133.8.1";
const ATTESTATION_KEY: &str = "2.23.133.8.3";
const VERIFIED_RESTRICTED: &str = "2.23.133.11.1.3";
/// In the certificates of all the keys of Google Cloud's TPMs.
const GOOGLE_INSTANCE: &str = "1.3.6.1.4.1.11129.2.1.21";
/// The TCG's header for a stored certificate has seven bytes.
const MAX_WRAPPER: usize = 16;

pub struct DeviceTrust {
    anchors: X509Store,
    pub anchor_count: usize,
    /// By the issuer's name, in DER.
    crls: HashMap<Vec<u8>, Crls>,
    /// A CRL that cannot be read might revoke anything.
    pub damaged_crl: Option<String>,
    pub unreadable: Vec<FileError>,
}

impl DeviceTrust {
    /// Files may have any name, and hold PEM or DER.
    pub fn load(directory: &Path) -> Result<Self, FileError> {
        let (mut certificates, mut unreadable) = (Vec::new(), Vec::new());
        let (mut crls, mut damaged_crl) = (HashMap::<_, Crls>::new(), None);
        for path in files::list(directory)?.into_iter().filter(|path| !path.is_dir()) {
            let read = files::read(&path).and_then(|file| {
                contents(file.expose()).map_err(|error| FileError::invalid(&path, error))
            });
            match read {
                Ok((found, lists)) => {
                    certificates.extend(found);
                    for list in lists {
                        let issuer = list.list.issuer_name().to_der().unwrap_or_default();
                        crls.entry(issuer).or_default().lists.push(list);
                    }
                }
                Err(error) => {
                    if path.extension().is_some_and(|suffix| suffix == "crl" || suffix == "r0") {
                        damaged_crl = Some(error.cause.to_string());
                    }
                    unreadable.push(error);
                }
            }
        }
        let anchors = store::anchors(&certificates, X509VerifyFlags::PARTIAL_CHAIN)
            .map_err(|error| FileError::invalid(directory, error))?;
        Ok(Self { anchors, anchor_count: certificates.len(), crls, damaged_crl, unreadable })
    }

    pub fn verify(&self, chain: &Chain, now: Timestamp) -> Result<(), Untrusted> {
        let leaf = chain.leaf();
        if let Some(cause) = self.damaged_crl.clone() {
            return Err(Untrusted::CrlUnusable { issuer: leaf.issuer().clone(), cause });
        }
        check_alone(leaf, now)?;
        let path =
            build_path(&self.anchors, chain, now).map_err(|error| invalid(leaf, error))??;
        for (certificate, issuer) in path.iter().zip(path.issuers()) {
            let name = issuer.openssl().and_then(|issuer| Ok(issuer.subject_name().to_der()?));
            if let Some(crls) = self.crls.get(&name.map_err(|error| invalid(issuer, error))?) {
                crls.check(certificate, issuer, now)?;
            }
        }
        Ok(())
    }
}

fn contents(file: &[u8]) -> Result<(Vec<Certificate>, Vec<Crl>), PkiError> {
    let mut crls = Crls::default();
    let has_crls = crls.add(der_values(file).next().unwrap_or(file));
    let certificates = if has_crls.is_ok() && der_values(file).next().is_some() {
        Vec::new()
    } else {
        certificates(file)?
    };
    match has_crls {
        Err(PkiError::Missing(_)) if certificates.is_empty() => {
            Err(PkiError::Missing("certificate or CRL"))
        }
        Err(error) if certificates.is_empty() => Err(error),
        _ => Ok((certificates, crls.lists)),
    }
}

/// Signed DER values that lie end to end, without the wrapper before them or the padding after.
pub fn der_values(stored: &[u8]) -> impl Iterator<Item = &[u8]> {
    fn split(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
        let header = match *bytes {
            [0x30, long @ 0x81..=0x83, ..] => 2 + usize::from(long & 3),
            _ => return None,
        };
        let (0x30, length) = bytes.get(2..=header)?.split_last()? else { return None };
        bytes.split_at_checked(
            header + length.iter().fold(0, |sum, &byte| sum << 8 | usize::from(byte)),
        )
    }
    let first = (0..=MAX_WRAPPER).find_map(|start| split(stored.get(start..)?));
    std::iter::successors(first, |(_, rest)| split(rest)).map(|(value, _)| value)
}

fn certificates(file: &[u8]) -> Result<Vec<Certificate>, PkiError> {
    if der_values(file).next().is_some() {
        return der_values(file).map(Certificate::from_der).collect();
    }
    let file = text::normalise(file).unwrap_or_default();
    let read = |block: &pem::Block<'_>| {
        let padded = |error| {
            Certificate::from_der(der_values(block.decode()?.expose()).next().ok_or(error)?)
        };
        Some(block.certificate()?.or_else(padded))
    };
    pem::blocks(file.expose())?.iter().filter_map(read).collect()
}

impl Chain {
    /// From PEM or DER, as makers store them.
    pub fn of_device(stored: &[u8]) -> Result<Self, PkiError> {
        Self::from_der(&certificates(stored)?.iter().map(Certificate::der).collect::<Vec<_>>())
    }
}

/// One directory holds the CAs for several purposes, so a certificate must say which is its own.
/// Otherwise a key in a file, certified for TLS, could play a TPM.
impl Certificate {
    pub fn is_for_an_endorsement_key(&self) -> bool {
        let names_a_maker = |name: &GeneralName<'_>| matches!(name, GeneralName::DirectoryName(name) if !values(name, TPM_MANUFACTURER).is_empty());
        self.has_purpose(&[ENDORSEMENT_KEY])
            || self.has_alternative_name(names_a_maker)
            || self.is_googles_encryption_key()
    }

    /// Google Cloud's have neither mark. Only the key's usage tells them from its signing keys'.
    fn is_googles_encryption_key(&self) -> bool {
        let is_googles = self.parsed().is_ok_and(|parsed| {
            parsed.extensions().iter().any(|each| each.oid.to_id_string() == GOOGLE_INSTANCE)
        });
        is_googles && self.has_extension(|extension| {
            matches!(extension, ParsedExtension::KeyUsage(usage) if (usage.key_encipherment() || usage.key_agreement()) && !usage.digital_signature())
        })
    }

    pub fn is_for_an_attestation_key(&self) -> bool {
        self.has_purpose(&[ATTESTATION_KEY, VERIFIED_RESTRICTED])
    }

    /// As IEEE 802.1AR has it in the subject.
    pub fn device_serial(&self) -> Option<String> {
        let [serial] = values(self.parsed().ok()?.subject(), SERIAL_NUMBER).try_into().ok()?;
        Some(serial)
    }

    /// Exactly: a wildcard names no device.
    pub fn names_device(&self, id: &str) -> bool {
        let is_id =
            |name: &GeneralName<'_>| matches!(name, GeneralName::DNSName(name) if *name == id);
        self.parsed().is_ok_and(|parsed| values(parsed.subject(), COMMON_NAME) == [id])
            || self.has_alternative_name(is_id)
    }

    fn has_alternative_name(&self, test: impl Fn(&GeneralName<'_>) -> bool) -> bool {
        self.has_extension(|extension| {
            matches!(extension, ParsedExtension::SubjectAlternativeName(all) if all.general_names.iter().any(&test))
        })
    }

    fn has_purpose(&self, oids: &[&str]) -> bool {
        let is_wanted = |oid: String| oids.contains(&oid.as_str());
        self.has_extension(|extension| match extension {
            ParsedExtension::ExtendedKeyUsage(usages) => {
                usages.other.iter().any(|usage| is_wanted(usage.to_id_string()))
            }
            ParsedExtension::CertificatePolicies(policies) => {
                policies.iter().any(|policy| is_wanted(policy.policy_id.to_id_string()))
            }
            _ => false,
        })
    }

    fn has_extension(&self, test: impl Fn(&ParsedExtension<'_>) -> bool) -> bool {
        self.parsed().is_ok_and(|parsed| {
            parsed.extensions().iter().any(|each| test(each.parsed_extension()))
        })
    }
}

fn values(name: &X509Name<'_>, oid: &str) -> Vec<String> {
    let found = name.iter_attributes().filter(|each| each.attr_type().to_id_string() == oid);
    found.filter_map(|each| each.as_str().ok().map(String::from)).collect()
}
