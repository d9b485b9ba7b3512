//! Who else can read a key, or change what the server obeys.
//!
//! A file that is absent is passed over: whatever loads it says so.

use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::unistd::geteuid;

use super::report::Kind;
use super::{Report, Severity};
use crate::base::files;

const STICKY: u32 = 0o1000;
const OPEN_FILES: Kind = Kind(
    Severity::Error,
    "files in it that other accounts can write",
    "Run chmod go-w on them, and see that they have not been changed.",
);

pub(super) fn check_secret(report: &mut Report, path: &Path, what: &str) {
    let Ok(file) = fs::metadata(path) else {
        return;
    };
    if let Some((severity, who)) = others_with(&file, 0o6) {
        let problem = format!("{who} can read or write {what} (mode {:03o})", file.mode() & 0o777);
        report.add(
            severity,
            path,
            problem,
            "Run chmod 600 on it; replace it if it may have leaked.",
        );
    }
    check_surroundings(report, path, &file, what);
}

pub(super) fn check_writers(report: &mut Report, path: &Path, what: &str) {
    let Ok(file) = fs::metadata(path) else {
        return;
    };
    if let Some((severity, who)) = others_with(&file, 0o2) {
        report.add(severity, path, format!("{who} can write {what}"), "Run chmod go-w on it.");
    }
    check_surroundings(report, path, &file, what);
    for entry in files::list(path).unwrap_or_default() {
        if fs::metadata(&entry).is_ok_and(|file| others_with(&file, 0o2).is_some()) {
            report.add_item(&OPEN_FILES, path, entry.display());
        }
    }
}

/// Its owner can change its mode, and whoever can write a directory above it can swap it.
pub(super) fn check_surroundings(report: &mut Report, path: &Path, file: &Metadata, what: &str) {
    report.files.push(path.into());
    if ![0, geteuid().as_raw()].contains(&file.uid()) {
        let problem = format!("{what} belongs to another account (uid {})", file.uid());
        report.add(Severity::Warning, path, problem, "Give it to root or the server's account.");
    }
    let routes = [std::path::absolute(path), fs::canonicalize(path)];
    for directory in routes.iter().flatten().flat_map(|route| route.ancestors().skip(1)) {
        let unguarded = fs::metadata(directory).ok().filter(|found| found.mode() & STICKY == 0);
        if let Some((severity, who)) = unguarded.and_then(|found| others_with(&found, 0o2)) {
            let problem = format!("{who} can write this directory, and so replace what is in it");
            report.add(severity, directory, problem, "Run chmod go-w on it.");
        }
    }
}

/// `access` is one digit of a mode. A group may hold only trusted accounts.
fn others_with(file: &Metadata, access: u32) -> Option<(Severity, &'static str)> {
    if file.mode() & access != 0 {
        Some((Severity::Error, "every account"))
    } else if file.mode() & (access << 3) != 0 {
        Some((Severity::Warning, "its group"))
    } else {
        None
    }
}
