//! `vomses` and `vomsdir`.

use std::path::Path;

use super::modes;
use super::report::{Report, Severity};
use crate::config::Config;
use crate::net::gsi::locations;
use crate::pki::voms::VomsDir;
use crate::protocol::voms::Vomses;

pub(super) fn check(report: &mut Report, config: &Config, path: &Path, vomsdir: &Path) {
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
    } else if config.policy.has_fqan_patterns() {
        let problem = "it names no VO's signer, so the config's FQAN: patterns admit nobody";
        report.add(
            Severity::Warning,
            vomsdir,
            problem,
            "Install each VO's HOST.lsc in a directory of its name, or set X509_VOMS_DIR.",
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
