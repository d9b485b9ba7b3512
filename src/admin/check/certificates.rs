//! The trust directories, and the server's own certificates.

use std::path::Path;
use std::time::Duration;

use super::Severity::{Error, Note, Warning};
use super::report::Kind;
use super::{Report, modes};
use crate::admin::Installation;
use crate::base::clock::Timestamp;
use crate::base::files::{self, FileError};
use crate::base::text::Text;
use crate::config::{Config, Issuer, TlsVersion};
use crate::net::gsi::Acceptor;
use crate::pki::{CaStatus, Chain, CrlState, DeviceTrust, TrustStore, Untrusted};

/// CRLs last for days and are fetched every few hours, so one this near its end has been missed.
const CRL_NOTICE: Duration = Duration::from_secs(24 * 3600);

const FETCH: &str = "Run fetch-crl, and see that it runs every few hours.";
const UPDATE: &str = "Update the CA packages, or remove those CAs.";
const UNREADABLE: Kind = Kind(
    Error,
    "files that cannot be read, each of which shuts its CA out",
    "Install them again; for a CRL, run fetch-crl.",
);
const CA_EXPIRED: Kind = Kind(Warning, "CAs that have expired", UPDATE);
const CA_EXPIRING: Kind = Kind(Warning, "CAs that expire soon", UPDATE);
const NO_POLICY: Kind = Kind(
    Error,
    "CAs without a signing policy, whose certificates are all refused",
    "Install HASH.signing_policy beside each HASH.0, with the CA's name as access_id_CA.",
);
const NO_CRL: Kind = Kind(Note, "CAs without a CRL, whose revocations go unseen", FETCH);
const NO_REQUIRED_CRL: Kind =
    Kind(Error, "CAs without a CRL, whose certificates are all refused under require_crl", FETCH);
const CRL_FOREIGN: Kind =
    Kind(Error, "CAs that did not sign their CRL, whose certificates are all refused", FETCH);
const CRL_EXPIRED: Kind =
    Kind(Error, "CAs with an expired CRL, whose certificates are all refused", FETCH);
const CRL_EXPIRING: Kind = Kind(Warning, "CAs with a CRL that expires within a day", FETCH);
const UNREADABLE_FOR_TPMS: Kind = Kind(
    Warning,
    "files that hold no usable certificate or CRL",
    "Install them again in PEM or DER, or remove them.",
);

#[derive(Clone, Copy)]
pub(super) struct ExpiryWindow {
    pub now: Timestamp,
    pub soon: Timestamp,
}

/// `None` if there is no CA to judge other certificates by.
pub(super) fn check_trust(
    report: &mut Report,
    directory: &Path,
    config: &Config,
    window: ExpiryWindow,
) -> Option<TrustStore> {
    const CURE: &str = "Install CAs there as HASH.0, or set X509_CERT_DIR.";
    modes::check_writers(report, directory, "the trust directory");
    let trust = TrustStore::load(directory).map_err(|error| report.add_error(error, CURE)).ok()?;
    for error in trust.unreadable() {
        report.add_item(&UNREADABLE, directory, error);
    }
    if trust.authorities().is_empty() {
        report.add(Error, directory, "it holds no CA, so no certificate is accepted", CURE);
        return None;
    }
    for ca_status in trust.ca_statuses() {
        check_authority(report, directory, &ca_status, config, window);
    }
    Some(trust.requiring_crls(config.require_crl))
}

pub(super) fn check_tpm_trust(report: &mut Report, config: &Config) {
    const CURE: &str = "Install the certificates of the TPMs' makers there.";
    let Some(directory) = &config.attestation.trust_dir else { return };
    modes::check_writers(report, directory, "tpm_trust_dir");
    let trust = match DeviceTrust::load(directory) {
        Ok(trust) => trust,
        Err(error) => return report.add_error(error, CURE),
    };
    for error in &trust.unreadable {
        report.add_item(&UNREADABLE_FOR_TPMS, directory, error);
    }
    if trust.damaged_crl.is_some() {
        let problem = "a CRL cannot be read, so it vouches for no TPM";
        report.add(Error, directory, problem, "Fetch that CRL again.");
    }
    if trust.anchor_count == 0 && config.attestation.webhook.is_none() {
        report.add(Warning, directory, "it holds no certificate, so it vouches for no TPM", CURE);
    }
}

fn check_authority(
    report: &mut Report,
    directory: &Path,
    ca: &CaStatus<'_>,
    config: &Config,
    window: ExpiryWindow,
) {
    let (name, end) = (ca.authority.subject(), ca.authority.not_after());
    let mut add = |kind, time: Option<Timestamp>| {
        let time = time.map(|time| format!(" ({time})")).unwrap_or_default();
        report.add_item(kind, directory, format_args!("{name}{time}"));
    };
    if end <= window.now {
        // Nothing else about it matters any more.
        return add(&CA_EXPIRED, Some(end));
    }
    if end <= window.soon {
        add(&CA_EXPIRING, Some(end));
    }
    if !ca.has_signing_policy {
        add(&NO_POLICY, None);
    }
    match ca.crl {
        CrlState::Absent if config.require_crl => add(&NO_REQUIRED_CRL, None),
        CrlState::Absent => add(&NO_CRL, None),
        CrlState::WronglySigned => add(&CRL_FOREIGN, None),
        CrlState::FreshUntil(end) if end < window.now => add(&CRL_EXPIRED, Some(end)),
        CrlState::FreshUntil(end) if end <= window.now + CRL_NOTICE => {
            add(&CRL_EXPIRING, Some(end));
        }
        // An unreadable one has been reported by its file's name.
        CrlState::FreshUntil(_) | CrlState::Unreadable => {}
    }
}

const ALIASES: Kind = Kind(
    Note,
    "host names that are only in the subjectAltName, where the Java and Python clients do not look",
    "Give those clients the name in the CN, or the certificate's whole name as MYPROXY_SERVER_DN.",
);

pub(super) fn check_host(
    report: &mut Report,
    Installation { host, unit, .. }: &Installation,
    trust: Option<&TrustStore>,
    window: ExpiryWindow,
) {
    let path = &host.certificate;
    modes::check_secret(report, &host.key, "the host key");
    modes::check_writers(report, path, "the host certificate");
    let usable = host.read_unencrypted().and_then(|signer| {
        let served = trust.map(|trust| Acceptor::new(&signer, trust, TlsVersion::default()));
        served.transpose().map_err(|why| FileError::invalid(path, why))
    });
    if let Err(error) = usable {
        let cure = match unit {
            Some(_) => {
                "The unit looks here. Install the host certificate and its own unencrypted key, both readable by the server's account."
            }
            None => {
                "Set X509_USER_CERT and X509_USER_KEY to the host certificate and its own \
                    unencrypted key, both readable by the server's account."
            }
        };
        report.add_error(error, cure);
    }
    let text = files::read_text(path).ok();
    let Some(chain) = text.and_then(|text| Chain::from_pem(text.expose()).ok()) else {
        return;
    };
    for alias in chain.leaf().aliases() {
        report.add_item(&ALIASES, path, Text::from(alias.as_str()));
    }
    let end = trust.map_or(chain.not_after(), |trust| trust.end_of(&chain));
    check_end(report, path, "the host certificate", end, window);
    match trust.map(|trust| trust.verify(&chain, window.now)) {
        // Clients do not follow this server's require_crl.
        None | Some(Ok(_) | Err(Untrusted::NoCrl { .. })) => {}
        Some(Err(_)) if end <= window.now => {}
        Some(Err(fault @ (Untrusted::Revoked { .. } | Untrusted::NotYetValid { .. }))) => {
            report.add(Error, path, fault, "Install a host certificate that is valid now.");
        }
        // Clients may trust a CA that this server does not.
        Some(Err(fault)) => report.add(
            Warning,
            path,
            format_args!("clients may refuse the host certificate: {fault}"),
            "Mend its CA's files in the trust directory, or get one from a CA that is there.",
        ),
    }
}

pub(super) fn check_issuer(
    report: &mut Report,
    path: &Path,
    config: &Config,
    window: ExpiryWindow,
) {
    if let Some(Issuer::Key(authority)) = &config.ca.issuer {
        check_end(
            report,
            path,
            "certificate_issuer_cert",
            authority.certificate().not_after(),
            window,
        );
    }
}

fn check_end(report: &mut Report, path: &Path, what: &str, end: Timestamp, window: ExpiryWindow) {
    let cure = "Renew it.";
    if end <= window.now {
        report.add(Error, path, format_args!("{what} expired on {end}"), cure);
    } else if end <= window.soon {
        report.add(Warning, path, format_args!("{what} expires on {end}"), cure);
    }
}
