//! Trying the directory and the OCSP responder. A token and SASL are tried when the config is read.

use std::sync::Arc;

use super::modes;
use super::report::{Report, Severity};
use crate::admin::Installation;
use crate::base::clock::Timestamp;
use crate::config::Config;
use crate::pki::TrustStore;
use crate::services::ldap;
use crate::services::ocsp::Responders;

pub(super) async fn check(
    report: &mut Report,
    config: &Config,
    installation: &Installation,
    trust: Option<&Arc<TrustStore>>,
) {
    let (path, directory) = (&installation.config, &config.ca.ldap);
    for server in &directory.servers {
        if let Err(cause) = ldap::search_at(server, directory, "procura-check").await {
            report.add(
                Severity::Error,
                path,
                cause,
                "Check the directory, the ca_ldap_ lines, and LDAPTLS_CACERT.",
            );
        }
        if server.scheme() == "ldap" && !directory.starts_tls {
            let problem = format!(
                "{server} is asked in the clear, so whoever can answer for it chooses users' names"
            );
            report.add(Severity::Warning, path, problem, "Use ldaps, or set ca_ldap_start_tls.");
        }
    }
    if !directory.passphrase.is_empty() {
        modes::check_secret(report, path, "the directory's passphrase");
    }
    config.ca.pin_file.iter().for_each(|file| modes::check_secret(report, file, "the token's PIN"));

    // Any answer shows that it is there, so it is asked about the host's own certificate.
    let responders = Responders::new(&config.ocsp);
    if let Some(trust) = trust
        && let Ok(host) = installation.host.read()
        && let Ok(host) = trust.verify(host.chain(), Timestamp::now())
        && let Some(url) = responders.responder_for(host.certified())
        && let Err(cause) = responders.ask(&url, host.certified(), trust).await
    {
        let severity = if config.ocsp.is_required { Severity::Error } else { Severity::Warning };
        report.add(
            severity,
            path,
            cause,
            "Check the responder, ocsp_responder_url and ocsp_responder_cert.",
        );
    }
    if config.ocsp.is_on() && !config.ocsp.is_required {
        let problem = "a certificate that OCSP says nothing of is accepted";
        report.add(
            Severity::Note,
            path,
            problem,
            "Set ocsp_required true, if the responder knows every CA.",
        );
    }
}
