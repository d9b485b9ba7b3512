//! One credential's files.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use super::marker::Digest;
use super::{data, stem};
use crate::base::clock::Timestamp;
use crate::base::files::{self, AtPath, FileError};
use crate::base::secret::Secret;
use crate::base::text::{self, Text};
use crate::pki::Credential;
use crate::protocol::CredentialId;
use crate::store::Record;

const CREDS: &str = ".creds";
const DATA: &str = ".data";
const LOCK: &str = ".lock";
/// Real ones take a few kilobytes.
const MAX_FILE_BYTES: u64 = 256 << 10;

/// Whether `directory` exists and holds any credential in MyProxy's layout.
pub fn holds_myproxy_files(directory: &Path) -> Result<bool, FileError> {
    match stems(directory) {
        Err(error) if error.is_not_found() => Ok(false),
        stems => Ok(!stems?.is_empty()),
    }
}

pub(super) fn stems(directory: &Path) -> Result<BTreeSet<Text>, FileError> {
    stems_with(directory, &[CREDS, DATA])
}

/// Counts a stray lock too, which would attach itself to a credential written there.
pub(super) fn is_vacant(directory: &Path) -> Result<bool, FileError> {
    Ok(stems_with(directory, &[CREDS, DATA, LOCK])?.is_empty())
}

fn stems_with(directory: &Path, suffixes: &[&str]) -> Result<BTreeSet<Text>, FileError> {
    let mut stems = Vec::new();
    for file in fs::read_dir(directory).at(directory)? {
        let name = file.at(directory)?.file_name();
        let stem = suffixes.iter().find_map(|end| name.as_bytes().strip_suffix(end.as_bytes()));
        stems.extend(stem.map(Text::from));
    }
    Ok(stems.into_iter().collect())
}

pub(super) struct Entry<'a> {
    pub directory: &'a Path,
    pub stem: &'a Text,
}

impl Entry<'_> {
    fn path(&self, suffix: &str) -> PathBuf {
        self.directory.join(OsStr::from_bytes(&[self.stem.as_bytes(), suffix.as_bytes()].concat()))
    }

    /// Changes whenever the files do. Unlike [`files::Stamp`], it can be kept between releases.
    pub fn stamp(&self) -> Digest {
        let state = |suffix| {
            fs::metadata(self.path(suffix)).map_or([0; 4], |file| {
                [file.ino(), file.size(), file.ctime() as u64, file.ctime_nsec() as u64]
            })
        };
        let states = [CREDS, DATA, LOCK].map(|suffix| state(suffix).map(u64::to_be_bytes));
        Digest::of(states.as_flattened().as_flattened())
    }

    pub fn read(&self) -> Result<Record, FileError> {
        let (data_path, creds_path) = (self.path(DATA), self.path(CREDS));
        let data = data::parse(read_small(&data_path)?.expose())
            .map_err(|cause| FileError::invalid(&data_path, cause))?;
        let credential = read_credential(&creds_path)?;
        let lock = match read_small(&self.path(LOCK)) {
            Err(error) if error.is_not_found() => None,
            message => Some(Text::from(message?.expose())),
        };
        let guesses = [data.owner.clone(), credential.chain().identity().as_str().into()];
        let username = stem::username(self.stem, data.username, data.name.as_ref(), guesses)
            .map_err(|cause| FileError::invalid(&data_path, cause))?;
        let id = CredentialId::new(username, data.name);
        let uploaded = Timestamp(fs::metadata(&creds_path).at(&creds_path)?.mtime());
        // An encrypted key is its own check.
        let passphrase_hash = data.passphrase_hash.filter(|_| !credential.is_encrypted());
        let record = Record::new(id, data.owner, data.terms, credential, uploaded);
        Ok(Record { lock, passphrase_hash, ..record })
    }

    /// The data file comes last: without it MyProxy sees no credential, so it
    /// never sees one without its lock. The caller flushes.
    pub fn write(&self, record: &Record, pem: &Secret, data: &Secret) -> Result<(), FileError> {
        let create = |suffix, contents: &[u8]| {
            let path = self.path(suffix);
            let write = || -> io::Result<()> {
                let mut file =
                    File::options().write(true).create_new(true).mode(0o600).open(&path)?;
                file.write_all(contents)?;
                let uploaded = UNIX_EPOCH.checked_add(record.uploaded.since(Timestamp(0)));
                file.set_modified(uploaded.unwrap_or(UNIX_EPOCH))
            };
            write().at(&path)
        };
        record.lock.iter().try_for_each(|message| create(LOCK, message.as_bytes()))?;
        create(CREDS, pem.expose())?;
        create(DATA, data.expose())
    }
}

/// Keeps the text as it is, for RETRIEVE, unless an editor has made it unreadable.
fn read_credential(path: &Path) -> Result<Credential, FileError> {
    let file = read_small(path)?;
    let clean = text::normalise(file.expose()).map_err(|error| FileError::invalid(path, error))?;
    let is_marked = file.expose().first() != clean.expose().first();
    let as_it_is = (!is_marked).then(|| Credential::from_pem(file).ok()).flatten();
    as_it_is
        .map_or_else(|| Credential::from_pem(clean), Ok)
        .map_err(|error| FileError::invalid(path, error))
}

fn read_small(path: &Path) -> Result<Secret, FileError> {
    match fs::metadata(path).at(path)? {
        // Opening a pipe would hang the server's start.
        file if !file.is_file() => Err(FileError::invalid(path, "it is not a regular file")),
        file if file.len() > MAX_FILE_BYTES => {
            Err(FileError::invalid(path, "the file is larger than 256 KiB"))
        }
        _ => files::read(path),
    }
}
