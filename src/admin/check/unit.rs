//! What the systemd unit's sandbox would keep from the server.

use super::Report;
use super::Severity::{Error, Note};
use crate::admin::Installation;
use crate::config::Config;

/// It comes last, and goes through the files that the other checks have met.
pub(super) fn check(report: &mut Report, installation: &Installation, config: &Config) {
    const MOVE: &str =
        "Move it to /etc/procura, or widen the sandbox with systemctl edit myproxy-server.";
    let Installation { unit: Some(unit), config: path, storage, .. } = installation else { return };
    // A config that is being tried out has yet to be put in its place.
    for file in std::mem::take(&mut report.files).iter().filter(|file| *file != path) {
        if let Some(setting) = unit.hides(file) {
            report.add(Error, file, format!("the unit's {setting} hides it from the server"), MOVE);
        }
    }
    let new_key = config.seal_key_file.as_ref().filter(|key| !key.exists());
    for file in
        [storage].into_iter().chain(new_key).chain(&config.ca.serial_file).chain(&config.ca.archive)
    {
        if !unit.may_write(file) {
            let cure = "Add its directory to ReadWritePaths, with systemctl edit myproxy-server.";
            report.add(Error, file, "the unit does not let the server write there", cure);
        }
    }
    if config.https.listen.as_ref().is_some_and(|(_, port)| !unit.may_bind(*port)) {
        let cure = "Use 8443, or give it CAP_NET_BIND_SERVICE with systemctl edit myproxy-server.";
        report.add(
            Error,
            path,
            "the unit does not let the server listen on a port below 1024",
            cure,
        );
    }
    if unit.has_environment_file() && !installation.server_is_running {
        let problem = "the unit has an EnvironmentFile, which this check does not read";
        report.add(Note, path, problem, "Check again while the server runs.");
    }
}
