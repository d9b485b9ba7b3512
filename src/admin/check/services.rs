//! Trying the directory, the OCSP responder and the issuers of tokens, and looking for the keytab.

use std::sync::Arc;

use super::modes;
use super::report::{Report, Severity};
use crate::admin::Installation;
use crate::base::clock::Timestamp;
use crate::base::token::KeyAddress;
use crate::config::Config;
use crate::pki::TrustStore;
use crate::policy::Requirement;
use crate::services::ocsp::Responders;
use crate::services::{issuer, ldap};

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
    let seal = config
        .seal_key_token
        .as_ref()
        .and_then(|uri| KeyAddress::parse(uri.as_bytes(), path).ok()?.pin);
    for file in config.ca.pin_file.iter().chain(seal.as_ref().map(|pin| &pin.file)) {
        modes::check_secret(report, file, "the token's PIN");
    }
    check_keytab(report, config);
    check_tokens(report, config, path).await;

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

/// Only a warning, since the server's environment or Cyrus SASL's own config may name another.
fn check_keytab(report: &mut Report, config: &Config) {
    let is_kerberos = |name: &String| name.eq_ignore_ascii_case("GSSAPI");
    if config.policy.sasl == Requirement::Disabled
        || !config.sasl.mechanism.as_ref().is_none_or(is_kerberos)
    {
        return;
    }
    let name = std::env::var("KRB5_KTNAME").unwrap_or("/etc/krb5.keytab".into());
    let path = std::path::Path::new(name.strip_prefix("FILE:").unwrap_or(&name));
    if let Err(error) = std::fs::File::open(path) {
        let cure = "Let the server's account read a keytab, and name it in KRB5_KTNAME.";
        report.add(
            Severity::Warning,
            path,
            format!("no Kerberos ticket can be checked: {error}"),
            cure,
        );
    }
}

async fn check_tokens(report: &mut Report, config: &Config, path: &std::path::Path) {
    const ANY_AUDIENCE: &str = "https://wlcg.cern.ch/jwt/v1/any";
    for each in &config.tokens.issuers {
        let cause = match issuer::keys(each).await {
            Ok(keys) if keys.is_empty() => "it publishes no key with a kid".into(),
            Ok(_) => continue,
            Err(cause) => cause,
        };
        let cure = "Check the issuer, and the URL and the CA file in its token_issuer line.";
        report.add(Severity::Error, path, format!("the issuer {}: {cause}", each.name), cure);
    }
    let trusted = &config.policy.trusted_retrievers;
    for pattern in trusted
        .server
        .iter()
        .chain(&trusted.default)
        .chain(&config.policy.token_certificate_clients)
    {
        if pattern
            .issuers()
            .iter()
            .any(|name| config.tokens.issuers.iter().all(|each| each.name != *name))
        {
            let problem =
                format!("\"{}\" names an issuer that no token_issuer line has", pattern.source());
            report.add(
                Severity::Warning,
                path,
                problem,
                "Write the issuer's name between the colon and the first slash.",
            );
        }
    }
    if config.tokens.audiences.iter().any(|audience| audience == ANY_AUDIENCE) {
        let problem =
            "every service that is shown a token for WLCG's \"any\" audience can use it here";
        report.add(Severity::Warning, path, problem, "Make token_audience this server's own URL.");
    }
}
