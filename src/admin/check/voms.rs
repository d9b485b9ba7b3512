//! `vomses` and `vomsdir`.

use super::modes;
use super::report::{Report, Severity};
use crate::admin::Installation;
use crate::config::Config;
use crate::net::gsi::locations;
use crate::pki::TrustStore;
use crate::pki::voms::VomsDir;
use crate::protocol::voms::Vomses;

pub(super) fn check(
    report: &mut Report,
    config: &Config,
    installation: &Installation,
    trust: Option<&TrustStore>,
) {
    let (path, vomsdir) = (&installation.config, &installation.voms_directory);
    if config.voms.adds_attributes {
        let paths = locations::vomses(config.voms.userconf.clone());
        let Vomses { servers, ignored } = Vomses::load(&paths);
        for path in paths.iter().filter(|path| path.exists()) {
            modes::check_writers(report, path, "vomses");
        }
        for fault in ignored {
            report.add_diagnostic(
                Severity::Warning,
                fault.into(),
                "It names no server here. Correct it, or remove it.",
            );
        }
        if config.voms.allows_client_vomses {
            let problem = "callers choose which hosts the server connects to with a stored key";
            report.add(
                Severity::Warning,
                path,
                problem,
                "List the VOs in voms_userconf, and remove allow_client_vomses.",
            );
        } else if servers.is_empty() {
            let problem = "no VOMS server is known, so every request for attributes fails";
            report.add(
                Severity::Error,
                path,
                problem,
                "Set voms_userconf to a vomses file or directory.",
            );
        }
    }
    let signers = VomsDir::load(vomsdir);
    if !signers.is_empty() {
        modes::check_writers(report, vomsdir, "vomsdir");
    }
    for pattern in config.policy.fqan_patterns() {
        let source = pattern.source().to_string();
        let vo =
            source.split('/').nth(1).filter(|vo| !vo.contains(['*', '?', '(', '[', '|', '\\']));
        if vo.map_or(signers.is_empty(), |vo| !signers.has_signer_for(vo)) {
            let problem =
                format!("it names no signer for \"{source}\", which therefore admits nobody");
            report.add(
                Severity::Warning,
                vomsdir,
                problem,
                "Install each VO's HOST.lsc in a directory of its name, or set X509_VOMS_DIR.",
            );
        }
    }
    for (file, problem) in
        trust.map(|trust| signers.warnings(trust.authorities())).unwrap_or_default()
    {
        report.add(
            Severity::Warning,
            &vomsdir.join(file),
            problem,
            "Get the VO's present file, and its CA.",
        );
    }
    for fault in signers.unreadable {
        report.add_diagnostic(
            Severity::Warning,
            fault.into(),
            "It vouches for nobody. Correct it, or remove it.",
        );
    }
}
