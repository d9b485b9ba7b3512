//! The storage directory, the seal key, and reading every record.

use std::fs;
use std::path::Path;

use nix::unistd::{AccessFlags, access};

use super::Severity::{Error, Note, Warning};
use super::{Fault, Report, examine, modes};
use crate::base::clock::Timestamp;
use crate::base::files;
use crate::pki::TrustStore;
use crate::store::{SealKey, StorageDirectory, StoreError, Stored, holds_myproxy_files};

/// Says whether there is a store.
pub(super) async fn check(report: &mut Report, directory: &StorageDirectory) -> bool {
    let path = directory.path();
    modes::check_secret(report, directory.key_file(), "the seal key");
    if let Ok(found) = fs::metadata(path) {
        modes::check_surroundings(report, path, &found, "the storage directory");
        if let Err(error) = directory.check_private() {
            report
                .add_error(error, "Make it the server's own, with mode 700, or it will not start.");
        }
    }
    if directory.awaits_its_token() {
        let cure = "With the server stopped, run procura admin -c CONFIG rotate-key.";
        report.add(Warning, directory.key_file(), "seal_key_token does not guard this key", cure);
    }
    let holds_store = directory.holds_store().await;
    let is_there = matches!(holds_store, Ok(true));
    match holds_store {
        // A running server keeps the key that it started with, whatever the config says now.
        Ok(true) => {
            if let Err(error) = directory.check_key().await {
                add_failure(report, directory, error);
            }
            if holds_myproxy_files(path).unwrap_or(false) {
                let problem = "MyProxy's files lie beside the store, with their keys unsealed";
                let cure = "Once procura admin import finds none unreadable or in conflict, delete the .creds, .data and .lock files.";
                report.add(Warning, path, problem, cure);
            }
        }
        Ok(false) => check_first_start(report, directory),
        Err(StoreError::File(error)) => {
            report.add_error(error, "Name a directory that the server's account owns.");
        }
        Err(error) => report.add(Error, path, error, "Check storage_url and the database."),
    }
    is_there
}

/// A key that has been copied elsewhere, and not moved, is as exposed as before.
pub(super) fn check_key_is_apart(report: &mut Report, directory: &StorageDirectory) {
    let Ok(store) = fs::canonicalize(directory.path()) else { return };
    let usual = StorageDirectory::new(directory.path(), None);
    let keys = [directory.key_file(), usual.key_file()].map(fs::canonicalize);
    for key in keys
        .iter()
        .flatten()
        .filter(|key| key.starts_with(&store) && SealKey::token_of(key).is_none())
    {
        report.add(
            Warning,
            key,
            "a seal key lies beside the store, so one copy of the directory gives away both",
            "With the server stopped, move it elsewhere and name it in seal_key_file.",
        );
    }
}

pub(super) async fn check_records(
    report: &mut Report,
    directory: &StorageDirectory,
    trust: Option<&TrustStore>,
    now: Timestamp,
) {
    let path = directory.path();
    let request = |stored: Result<Stored, _>| match stored {
        Ok(stored) => examine(&stored.record, trust, now, |fault, item| {
            report.add_item(&fault.kind(), path, item)
        }),
        Err(damage) => report.add_item(&Fault::Damaged.kind(), path, damage),
    };
    let scan = async {
        let view = directory.view().await?;
        view.store.each_credential(None, request).await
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
        StoreError::File(error) if error.cause.kind() == std::io::ErrorKind::PermissionDenied => {
            report.add_error(error, "Give it to the server's account, with chown.")
        }
        StoreError::File(error) => report.add_error(error, RESTORE),
        StoreError::Token(_) => report.add(
            Error,
            directory.key_file(),
            error,
            "Check the token, and the URI on the file's first line.",
        ),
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
