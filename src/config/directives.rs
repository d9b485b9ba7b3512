//! Every directive, and what it does to a [`Config`].

use std::time::Duration;

use super::line::Line;
use super::{Config, Limits, TlsVersion, engine, ldap, ocsp};
use crate::base::text::Text;
use crate::policy::{Pattern, Policy};
use Effect::{Add, Ignored, List, Set};

#[derive(Clone, Copy)]
pub(super) enum Effect {
    /// Adds patterns to a list.
    List(fn(&mut Policy) -> &mut Vec<Pattern>),
    /// Adds one more of something.
    Add(fn(&mut Config, &Line<'_>) -> Result<(), String>),
    /// Sets one value.
    Set(fn(&mut Config, &Line<'_>) -> Result<(), String>),
    /// Harmless to drop, for the reason given.
    Ignored(&'static str),
}

/// `set!(field.path = value)`, where `value` may use the line by the name given.
macro_rules! set {
    ($($field:ident).+ = |$line:ident| $value:expr) => {
        Set(|config, $line| {
            config.$($field).+ = $value;
            Ok(())
        })
    };
}

const USAGE_STATISTICS: Effect = Ignored("no usage statistics are collected");

#[rustfmt::skip]
pub(super) const DIRECTIVES: &[(&str, Effect)] = &[
    ("accepted_credentials", List(|policy| &mut policy.accepted_credentials)),
    ("allowed_clients", List(|policy| &mut policy.accepted_credentials)),
    ("authorized_retrievers", List(|policy| &mut policy.retrievers.server)),
    ("allowed_services", List(|policy| &mut policy.retrievers.server)),
    ("default_retrievers", List(|policy| &mut policy.retrievers.default)),
    ("authorized_renewers", List(|policy| &mut policy.renewers.server)),
    ("default_renewers", List(|policy| &mut policy.renewers.default)),
    ("authorized_key_retrievers", List(|policy| &mut policy.key_retrievers.server)),
    ("default_key_retrievers", List(|policy| &mut policy.key_retrievers.default)),
    ("trusted_retrievers", List(|policy| &mut policy.trusted_retrievers.server)),
    ("default_trusted_retrievers", List(|policy| &mut policy.trusted_retrievers.default)),

    ("max_proxy_lifetime", set!(policy.max_proxy_lifetime = |line| line.optional_hours()?)),
    ("max_cred_lifetime", set!(policy.max_cred_lifetime = |line| line.optional_hours()?)),
    ("allow_self_authorization", set!(policy.allow_self_authorization = |line| line.boolean()?)),
    ("ignore_globus_limited_proxy_flag", set!(policy.ignore_limited_proxy_flag = |line| line.boolean()?)),
    ("check_multiple_credentials", set!(check_multiple_credentials = |line| line.boolean()?)),
    ("require_crl", set!(require_crl = |line| line.boolean()?)),
    ("cert_dir", set!(cert_dir = |line| Some(line.readable()?))),
    ("passphrase_policy_program", set!(passphrase_policy_program = |line| Some(line.program()?))),
    ("accepted_credentials_mapfile", set!(accepted_credentials_mapfile = |line| Some(line.readable()?))),
    ("accepted_credentials_mapapp", set!(accepted_credentials_mapapp = |line| Some(line.program()?))),

    ("request_timeout", set!(limits.request_timeout = |line| request_timeout(line)?)),
    ("request_size_limit", set!(limits.request_size = |line| line.optional_count()?.unwrap_or(usize::MAX))),
    ("handshake_timeout", set!(limits.handshake_timeout = |line| line.seconds()?)),
    ("callout_timeout", set!(limits.callout_timeout = |line| line.seconds()?)),
    ("max_connections", set!(limits.connections = |line| line.count()?)),
    ("max_connections_per_source", set!(limits.connections_per_source = |line| line.count()?)),
    ("max_key_derivations", set!(limits.key_derivations = |line| line.count()?)),
    ("max_queued_work", set!(limits.queued_work = |line| line.count()?)),
    ("max_large_messages", set!(limits.large_messages = |line| line.count()?)),
    ("min_proxy_key_bits", set!(limits.min_proxy_key_bits = |line| proxy_key_bits(line)?)),
    ("max_request_memory", set!(limits.request_memory = |line| line.count()?.saturating_mul(1 << 20))),
    ("max_wrong_passphrases_per_source", set!(limits.wrong_passphrases_per_source = |line| line.count()?)),
    ("max_wrong_passphrases", set!(limits.wrong_passphrases = |line| line.count()?)),
    ("wrong_passphrase_window", set!(limits.wrong_passphrase_window = |line| line.seconds()?)),
    ("key_cache_lifetime", set!(limits.key_cache_lifetime = |line| key_cache_lifetime(line)?)),
    ("key_pool_size", set!(limits.key_pool_size = |line| line.optional_count()?.unwrap_or(0))),
    ("storage_url", set!(database = |line| Some(line.database()?))),
    ("max_audit_files", set!(limits.audit_files = |line| line.optional_count()?.unwrap_or(usize::MAX))),
    ("syslog_ident", set!(syslog.ident = |line| line.value()?.into())),
    ("syslog_facility", set!(syslog.facility = |line| crate::config::syslog::facility(line)?)),
    ("seal_key_file", set!(seal_key_file = |line| Some(line.path()?))),
    ("seal_key_token", set!(seal_key_token = |line| Some(line.token_uri()?))),
    ("tls_max_version", set!(tls_max_version = |line| line.choice(&[("1.2", TlsVersion::V1_2), ("1.3", TlsVersion::V1_3)])?)),

    ("https_listen", set!(https.listen = |line| Some(crate::config::doors::https::address(line)?))),
    ("admin_clients", List(|policy| &mut policy.admin_clients)),
    ("portal", Add(|config, line| config.https.add_portal(line))),
    ("max_ticket_lifetime", set!(https.max_ticket_lifetime = |line| line.optional_seconds()?)),

    ("token_issuer", Add(|config, line| config.tokens.add_issuer(line))),
    ("token_audience", Add(|config, line| config.tokens.add_audience(line))),
    ("token_certificate_clients", List(|policy| &mut policy.token_certificate_clients)),

    ("agent_registration_lifetime", set!(hosts.registration_lifetime = |line| line.seconds()?)),
    ("agent_simple_registration", set!(hosts.simple_registration = |line| line.boolean()?)),
    ("agent_unsigned_reports", set!(hosts.unsigned_reports = |line| line.boolean()?)),
    ("tpm_trust_dir", set!(attestation.trust_dir = |line| Some(line.directory()?))),
    ("tpm_webhook", set!(attestation.webhook = |line| Some(crate::config::doors::attestation::webhook(line)?))),
    ("attestation_interval", set!(attestation.interval = |line| line.seconds()?)),
    ("tpm_nonce_lifetime", set!(attestation.nonce_lifetime = |line| line.seconds()?)),
    ("tpm_token_lifetime", set!(attestation.token_lifetime = |line| Some(line.seconds()?))),

    ("allow_voms_attribute_requests", set!(voms.adds_attributes = |line| line.boolean()?)),
    ("voms_userconf", set!(voms.userconf = |line| line.values().first().map(|path| line.resolve(path)).transpose()?)),
    ("allow_client_vomses", set!(voms.allows_client_vomses = |line| line.boolean()?)),

    ("pam", set!(policy.pam = |line| line.requirement()?)),
    ("pam_id", set!(pam.name = |line| line.c_word()?)),
    ("pam_config_dir", set!(pam.directory = |line| Some(line.directory()?))),
    ("proxy_extfile", set!(proxy_extensions.file = |line| Some(line.readable()?))),
    ("proxy_extapp", set!(proxy_extensions.program = |line| Some(line.program()?))),
    ("certificate_issuer_cert", set!(ca.parts.certificate = |line| Some(line.certificates()?))),
    ("certificate_issuer_key", set!(ca.parts.key = |line| Some((line.path()?, line.value()?.into())))),
    ("certificate_issuer_key_passphrase", set!(ca.parts.passphrase = |line| line.value()?.into())),
    ("certificate_issuer_hashalg", set!(ca.parts.digest = |line| Some(line.digest()?))),
    ("certificate_issuer_program", set!(ca.parts.program = |line| Some(line.program()?))),
    ("certificate_issuer_subca_certfile", set!(ca.intermediates = |line| Some(line.certificates()?))),
    ("certificate_issuer_email_domain", set!(ca.email_domain = |line| Some(line.word()?))),
    ("certificate_issuer_checker", set!(ca.issuer_checker = |line| Some(line.program()?))),
    ("certificate_request_checker", set!(ca.request_checker = |line| Some(line.program()?))),
    ("certificate_extfile", set!(ca.extensions.file = |line| Some(line.readable()?))),
    ("certificate_extapp", set!(ca.extensions.program = |line| Some(line.program()?))),
    ("certificate_mapfile", set!(ca.map_file = |line| Some(line.path()?))),
    ("certificate_mapapp", set!(ca.map_program = |line| Some(line.program()?))),
    ("certificate_serialfile", set!(ca.serial_file = |line| Some(line.path()?))),
    ("certificate_serial_skip", set!(ca.serial_skip = |line| Some(line.count()? as u32))),
    ("certificate_out_dir", set!(ca.archive = |line| Some(line.directory()?))),
    ("max_cert_lifetime", set!(ca.max_lifetime = |line| line.optional_hours()?)),
    ("min_keylen", set!(ca.min_key_bits = |line| line.optional_count()?.unwrap_or(0) as u32)),

    (engine::ID, set!(ca.parts.engine.id = |line| Some(line.word()?))),
    ("certificate_openssl_engine_pre", Add(|config, line| config.ca.parts.engine.add_commands(line))),
    ("certificate_openssl_engine_post", Add(|config, line| config.ca.parts.engine.add_commands(line))),
    ("certificate_openssl_engine_lockfile", set!(ca.lock_file = |line| Some(line.path()?))),

    ("ca_ldap_server", set!(ca.ldap.servers = |line| ldap::servers(line)?)),
    ("ca_ldap_searchbase", set!(ca.ldap.search_base = |line| Some(line.text()?))),
    ("ca_ldap_uid_attribute", set!(ca.ldap.uid_attribute = |line| ldap::attribute(line)?)),
    ("ca_ldap_dn_attribute", set!(ca.ldap.dn_attribute = |line| Some(ldap::attribute(line)?))),
    ("ca_ldap_connect_dn", set!(ca.ldap.bind_dn = |line| Some(line.text()?))),
    ("ca_ldap_connect_passphrase", set!(ca.ldap.passphrase = |line| line.text()?.into())),
    ("ca_ldap_ignore_case", set!(ca.ldap.ignores_case = |line| line.boolean()?)),
    ("ca_ldap_start_tls", set!(ca.ldap.starts_tls = |line| line.boolean()?)),

    ("ocsp_responder_url", set!(ocsp.responder = |line| Some(ocsp::responder(line)?))),
    ("ocsp_policy", set!(ocsp.prefers_aia = |line| line.choice(&[("aia", true)])?)),
    ("ocsp_responder_cert", set!(ocsp.signers = |line| line.certificates()?.iter().cloned().collect())),
    ("ocsp_required", set!(ocsp.is_required = |line| line.boolean()?)),

    ("sasl", set!(policy.sasl = |line| line.requirement()?)),
    ("sasl_mech", set!(sasl.mechanism = |line| Some(line.word()?))),
    ("sasl_serverFQDN", set!(sasl.host = |line| Some(line.c_word()?))),
    ("sasl_user_realm", set!(sasl.realm = |line| Some(line.c_word()?))),

    ("slave_servers", Ignored("only myproxy-replicate reads it")),
    ("disable_usage_stats", USAGE_STATISTICS),
    ("usage_stats_target", USAGE_STATISTICS),
];

/// With the lists of patterns, these decide who gets what.
const ABOUT_ACCESS: [&str; 21] = [
    "accepted_credentials_mapapp",
    "accepted_credentials_mapfile",
    "allow_self_authorization",
    "certificate_issuer_checker",
    "certificate_mapapp",
    "certificate_mapfile",
    "certificate_request_checker",
    "ignore_globus_limited_proxy_flag",
    "max_cert_lifetime",
    "max_cred_lifetime",
    "max_proxy_lifetime",
    "ca_ldap_server",
    "ocsp_policy",
    "ocsp_required",
    "ocsp_responder_url",
    "sasl",
    "pam",
    "pam_id",
    "passphrase_policy_program",
    "portal",
    "require_crl",
];

/// As in MyProxy, zero is the default and less is no limit.
fn request_timeout(line: &Line<'_>) -> Result<Option<Duration>, String> {
    Ok(match line.integer()? {
        ..0 => None,
        0 => Limits::default().request_timeout,
        1.. => Some(line.seconds()?),
    })
}

fn proxy_key_bits(line: &Line<'_>) -> Result<u32, String> {
    use crate::pki::keys::cost::MAX_RSA_BITS;
    use crate::pki::keys::key::LEAST_PROXY_BITS;
    let bits = u32::try_from(line.integer()?).ok();
    bits.filter(|bits| (LEAST_PROXY_BITS..=MAX_RSA_BITS).contains(bits))
        .ok_or_else(|| format!("it must be from {LEAST_PROXY_BITS} to {MAX_RSA_BITS}"))
}

fn key_cache_lifetime(line: &Line<'_>) -> Result<Duration, String> {
    let lifetime = u64::try_from(line.integer()?).ok().map(Duration::from_secs);
    Ok(lifetime
        .filter(|lifetime| *lifetime <= crate::config::MAX_KEY_CACHE_LIFETIME)
        .ok_or("it must be from 0 to 300")?)
}

pub(super) fn find(directive: &Text) -> Option<(&'static str, Effect)> {
    DIRECTIVES.iter().copied().find(|(name, _)| name.as_bytes() == directive.as_bytes())
}

pub(super) fn nearest(unknown: &Text) -> Option<&'static str> {
    let unknown: String = unknown.to_string().to_lowercase().chars().take(64).collect();
    let scored =
        DIRECTIVES.iter().map(|(name, _)| (strsim::damerau_levenshtein(name, &unknown), *name));
    scored.min().filter(|(distance, name)| *distance <= name.len() / 2).map(|(_, name)| name)
}

/// The access directive that is at most one edit away, apart from case and dashes.
pub(super) fn misspelt_access(unknown: &Text) -> Option<&'static str> {
    let unknown = String::from_utf8_lossy(unknown.as_bytes()).to_lowercase().replace('-', "_");
    let length = unknown.chars().count();
    let lists = DIRECTIVES.iter().filter(|(_, effect)| matches!(effect, List(_)));
    lists
        .map(|(name, _)| *name)
        .chain(ABOUT_ACCESS)
        .find(|name| name.len().abs_diff(length) <= 1 && strsim::osa_distance(name, &unknown) <= 1)
}

#[cfg(test)]
#[test]
fn each_access_directive_exists() {
    assert!(ABOUT_ACCESS.iter().all(|name| find(&(*name).into()).is_some()));
}
