//! The config, and the files and programs that it names.

use std::path::Path;

use super::{Report, Severity, modes};
use crate::base::files;
use crate::config::{Config, Issuer, MapFile};

/// Returns as much of the config as could be understood.
pub(super) fn check(report: &mut Report, path: &Path) -> Config {
    modes::check_writers(report, path, "the config");
    let (config, mut errors) = match files::read_text(path) {
        Ok(file) => Config::survey(path, file.expose()),
        Err(error) => {
            report
                .add_error(error, "Name the config with -c, and let the server's account read it.");
            return Config::default();
        }
    };
    errors.extend(config.try_token(path).err());
    let policy = &config.policy;
    // Only a service is served for being trusted alone.
    let admits_services =
        config.https.listen.is_some() && !policy.trusted_retrievers.server.is_empty();
    let admits_others = !policy.retrievers.server.is_empty() || !policy.renewers.server.is_empty();
    if errors.is_empty() && !admits_services && !admits_others {
        let cure = "Set authorized_retrievers or authorized_renewers.";
        report.add(Severity::Note, path, "nobody may get a credential", cure);
    }
    if !config.require_crl {
        let problem = "a CA that has no CRL is trusted, with no check for revocation";
        report.add(Severity::Note, path, problem, "Run fetch-crl, and set require_crl true.");
    }
    if config.limits.min_proxy_key_bits < crate::pki::keys::key::RSA_BITS {
        let problem = "min_proxy_key_bits admits proxies whose keys are too weak for most services";
        report.add(Severity::Warning, path, problem, "Remove it unless arcproxy must get proxies.");
    }
    for error in errors {
        let cure = "Correct it. Until then the server neither starts nor takes up this file.";
        report.add_diagnostic(Severity::Error, error, cure);
    }
    for warning in config.warnings.iter().cloned() {
        if warning
            .line
            .is_some_and(|line| config.misspelt_access_lines.binary_search(&line).is_ok())
        {
            let cure = "Correct it. The server runs without this line, and may admit too many.";
            report.add_diagnostic(Severity::Error, warning, cure);
        } else {
            report.add_diagnostic(Severity::Warning, warning, "Correct the line, or remove it.");
        }
    }
    if let Some(database) = &config.database {
        let with_password = database.session.get_password().map(|_| path);
        for file in with_password.into_iter().chain(database.password_file.as_deref()) {
            modes::check_secret(report, file, "the database's password");
        }
    }
    check_named_files(report, &config);
    config
}

fn check_named_files(report: &mut Report, config: &Config) {
    let ca = &config.ca;
    let (issuer_program, ca_map) = match &ca.issuer {
        Some(Issuer::Program(program)) => {
            (Some(program.clone()), Some(ca.map_file()).filter(|map| map.exists()))
        }
        Some(Issuer::Key(_)) => (None, Some(ca.map_file())),
        None => (None, None),
    };
    let ca_map = ca_map.filter(|_| ca.map_program.is_none() && !ca.ldap.is_on());
    for map in config.accepted_credentials_mapfile.iter().chain(&ca_map) {
        modes::check_writers(report, map, "the map file");
        match MapFile::read(map) {
            Ok(map) => map.ignored.into_iter().for_each(|fault| {
                let cure =
                    "The line grants nothing here. Correct it, unless it is for other software.";
                report.add_diagnostic(Severity::Warning, fault, cure);
            }),
            Err(fault) => {
                let cure = "Correct it. Until then every request that needs this map fails.";
                report.add_diagnostic(Severity::Error, fault, cure);
            }
        }
    }
    let programs = [
        &config.passphrase_policy_program,
        &config.accepted_credentials_mapapp,
        &config.proxy_extensions.program,
        &ca.extensions.program,
        &ca.map_program,
        &ca.request_checker,
        &ca.issuer_checker,
        &issuer_program,
    ];
    for program in programs.into_iter().flatten() {
        modes::check_writers(report, program, "the call-out program");
    }
    for (path, what) in [
        (&config.cert_dir, "the trust directory"),
        (&config.pam.directory, "the PAM directory"),
        (&config.proxy_extensions.file, "the extension file"),
        (&ca.extensions.file, "the extension file"),
        (&ca.serial_file, "the serial file"),
    ] {
        path.iter().for_each(|path| modes::check_writers(report, path, what));
    }
    for portal in &config.https.portals {
        modes::check_secret(report, &portal.key_file, "the portal's key");
    }
    ca.key_file.iter().for_each(|key| modes::check_secret(report, key, "the CA's key"));
}
