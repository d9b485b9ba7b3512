//! The storage directory, the seal key and every record.

use std::fs;
use std::path::Path;

use nix::unistd::{AccessFlags, access};

use super::Severity::{Error, Note, Warning};
use super::report::Kind;
use super::{Report, modes};
use crate::clock::Timestamp;
use crate::files;
use crate::pki::{TrustStore, Untrusted};
use crate::policy::Pattern;
use crate::store::{Record, SealKey, StorageDirectory, StoreError, Stored, holds_myproxy_files};

const PURGE: &str = "Run procura admin purge, or leave them for their owners to replace.";
const UPLOAD: &str = "Ask their owners to upload them again.";
const DAMAGED: Kind = Kind(
    Error,
    "damaged records",
    "Restore a backup, or run procura admin remove -l USERNAME [-k NAME] for each.",
);
const EXPIRED: Kind = Kind(Note, "credentials that have expired", PURGE);
const REVOKED: Kind = Kind(Warning, "credentials that have been revoked", PURGE);
const UNVERIFIABLE: Kind = Kind(
    Warning,
    "credentials that the trust directory or the clock keeps from being used",
    "Mend that; the credentials themselves may be sound.",
);
const INVALID: Kind = Kind(Warning, "credentials that are not valid", UPLOAD);
const BAD_PATTERN: Kind = Kind(Warning, "credentials with a pattern that admits nobody", UPLOAD);
/// Only a note, or any user could set off the site's alarms.
const ODD_PATTERN: Kind = Kind(Note, "credentials with a pattern that looks mistaken", UPLOAD);

pub(super) async fn check(
    report: &mut Report,
    directory: &StorageDirectory,
    trust: Option<&TrustStore>,
    now: Timestamp,
) {
    let path = directory.path();
    modes::check_secret(report, directory.key_file(), "the seal key");
    if let Ok(found) = fs::metadata(path) {
        modes::check_surroundings(report, path, &found, "the storage directory");
        if let Err(error) = directory.check_private() {
            report
                .add_error(error, "Make it the server's own, with mode 700, or it will not start.");
        }
    }
    match directory.holds_store().await {
        Ok(true) => {}
        Ok(false) => return check_first_start(report, directory),
        Err(StoreError::File(error)) => {
            return report.add_error(error, "Name a directory that the server's account owns.");
        }
        Err(error) => return report.add(Error, path, error, "Check storage_url and the database."),
    }
    // A running server keeps the key that it started with, whatever the config says now.
    if let Err(error) = directory.check_key().await {
        add_failure(report, directory, error);
    }
    let visit = |stored: Result<Stored, _>| match stored {
        Ok(stored) => check_record(report, path, &stored.record, trust, now),
        Err(damage) => report.add_item(&DAMAGED, path, damage),
    };
    let scan = async {
        let view = directory.view().await?;
        view.store.each_credential(None, visit).await
    };
    if let Err(error) = scan.await {
        add_failure(report, directory, error);
    }
}

fn check_first_start(report: &mut Report, directory: &StorageDirectory) {
    let (path, key_file) = (directory.path(), directory.key_file());
    if holds_myproxy_files(path).unwrap_or(false) {
        let cure = "The first start imports them, and reports any that it cannot read.";
        report.add(Note, path, "MyProxy's files are here, and have not been checked", cure);
    } else {
        let cure =
            "If there should be one, name its directory with -s. The first start creates one.";
        report.add(Warning, path, "there is no store here", cure);
    }
    let is_writable = |place: &Path| access(place, AccessFlags::W_OK).is_ok();
    match SealKey::load(key_file) {
        Ok(_) => {}
        Err(StoreError::KeyMissing(_)) => {
            let home = files::parent(key_file);
            if home != path && !is_writable(home) {
                let cure = "Create its directory, and let the server's account write there.";
                report.add(Error, key_file, "the seal key cannot be created", cure);
            }
        }
        Err(error) => add_failure(report, directory, error),
    }
}

fn add_failure(report: &mut Report, directory: &StorageDirectory, error: StoreError) {
    const RESTORE: &str = "Restore it from a backup, readable by the server's account.";
    match error {
        StoreError::File(error) => report.add_error(error, RESTORE),
        StoreError::KeyMissing(_) | StoreError::WrongKey => {
            report.add(Error, directory.key_file(), error, RESTORE);
        }
        _ => report.add(
            Error,
            directory.path(),
            error,
            "Check the disk and the installed release; restore a backup if the store is damaged.",
        ),
    }
}

fn check_record(
    report: &mut Report,
    path: &Path,
    record: &Record,
    trust: Option<&TrustStore>,
    now: Timestamp,
) {
    let (id, chain) = (&record.id, record.credential.chain());
    if chain.not_after() <= now {
        return report.add_item(&EXPIRED, path, format_args!("{id} ({})", chain.not_after()));
    }
    if let Some(Err(fault)) = trust.map(|trust| trust.verify(chain, now)) {
        let kind = match fault {
            Untrusted::Expired { .. } => &EXPIRED,
            Untrusted::Revoked { .. } => &REVOKED,
            _ if fault.lies_with_the_verifier() => &UNVERIFIABLE,
            _ => &INVALID,
        };
        report.add_item(kind, path, format_args!("{id}: {fault}"));
    }
    for (field, source) in record.terms.patterns.fields() {
        let item = format_args!("{id}: {field} \"{source}\"");
        match Pattern::new(source).map(|pattern| pattern.doubt()) {
            Ok(None) => {}
            Ok(Some(doubt)) => report.add_item(&ODD_PATTERN, path, format_args!("{item} {doubt}")),
            Err(error) => report.add_item(&BAD_PATTERN, path, format_args!("{item}: {error}")),
        }
    }
}
