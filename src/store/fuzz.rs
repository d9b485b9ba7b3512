//! What must hold for any record or backup, and for any damage to a sealed row.
#![allow(clippy::unwrap_used, reason = "a panic is how a fuzzer learns of a fault")]

use std::fs;
use std::os::unix::fs::FileExt;
use std::sync::LazyLock;

use futures_util::FutureExt;
use serde_json::Value;
use sha2::{Digest, Sha256};
use tempfile::NamedTempFile;

use super::backup::file::Writer;
pub use super::myproxy::fuzz::PARSERS as MYPROXY;
use super::seal::RowName;
use super::{BackupFile, Census, Record, SealKey};
use crate::base::clock::Timestamp;
use crate::base::fuzz_harness::{Parser, accepted, assert_fit_to_show, parts, seeds};
use crate::base::secret::Secret;
use crate::pki::Credential;
use crate::pki::fuzz::OWNER;

pub const PARSERS: &[Parser] = &[
    Parser { name: "record", seeds: || seeds([with_pem(HEADER.as_bytes())]), check: record },
    Parser { name: "header", seeds: || seeds([HEADER]), check: header },
    Parser { name: "row", seeds: || seeds([b"\x01\x1a\x01user\0job\0value"]), check: row },
];

pub(super) const HEADER: &str = r#"{"id":{"username":"u","name":[233]},"owner":"/CN=\u00e9","lifetime":60,
"description":null,"patterns":{"retrievers":"*","renewers":null,"key_retrievers":"",
"trusted_retrievers":null},"lock":"on leave","uploaded":-1,"passphrase_hash":"abJnggxhB/yWI"}"#;

static SEAL: LazyLock<SealKey> = LazyLock::new(|| SealKey::derive(&Secret::zeroed(32)).unwrap());
static PEM: LazyLock<Secret> = LazyLock::new(|| OWNER.pack(&"".into()).unwrap().pem().clone());

pub(super) fn credential() -> Credential {
    Credential::from_pem(PEM.clone()).unwrap()
}

pub(super) fn with_pem(header: &[u8]) -> Vec<u8> {
    [&(header.len() as u32).to_be_bytes(), header, PEM.expose()].concat()
}

fn record(input: &[u8]) -> Option<()> {
    let written = Record::decode(input)?.encode().unwrap();
    assert_eq!(Record::decode(written.expose()).unwrap().encode().unwrap(), written);
    Some(())
}

/// A field might be a restriction, so none that is accepted may be dropped.
fn header(input: &[u8]) -> Option<()> {
    let record = Record::decode(&with_pem(input))?;
    record.passphrase_hash.iter().for_each(|hash| _ = hash.is_well_formed());
    let written = record.encode().unwrap();
    let written = written.expose().split_at(4).1.strip_suffix(PEM.expose()).unwrap();
    assert_fields_kept(
        &serde_json::from_slice(input).ok()?,
        &serde_json::from_slice(written).ok()?,
    );
    Some(())
}

fn assert_fields_kept(read: &Value, written: &Value) {
    for (name, value) in read.as_object().into_iter().flatten() {
        match written.get(name) {
            Some(kept) => assert_fields_kept(value, kept),
            None => assert!(value.is_null(), "{name:?} was dropped"),
        }
    }
}

/// A table, where to damage the row and how, and the row's group, member and value.
/// A part of a damaged row opens as it was sealed or not at all.
fn row(input: &[u8]) -> Option<()> {
    let (&[table, at, change], rest) = input.split_first_chunk()?;
    let [group, member, value] = parts(rest);
    let name = RowName { table, group: group.into(), member: member.into() };
    let (key, row) = (SEAL.row_key(&name), SEAL.seal(&name, value).ok()?);
    let opens = |key: &[u8], row: &[u8]| {
        let (opened_name, opened_value) = SEAL.open(key, row);
        assert!(opened_name.as_ref().is_none_or(|opened| *opened == name));
        assert!(opened_value.as_ref().is_none_or(|opened| opened.expose() == value));
        [opened_name.is_some(), opened_value.is_some()]
    };
    let damaged = |bytes: &[u8]| {
        let mut damaged = bytes.to_vec();
        *damaged.get_mut(usize::from(at) % bytes.len()).unwrap() ^= change.max(1);
        damaged
    };
    assert_eq!(opens(&key, &row), [true, true]);
    assert_ne!(opens(&key, &damaged(&row)), [true, true]);
    assert_ne!(opens(&key, row.split_at(usize::from(at) % row.len()).0), [true, true]);
    assert_eq!(opens(&damaged(&key), &row), [false, false]);
    assert_eq!(opens(&key, input), [false, false]);
    Some(())
}

pub const BACKUPS: &[Parser] = &[
    Parser { name: "backup", seeds: || seeds([backup_of(ROWS)]), check: backup },
    Parser { name: "backup-rows", seeds: || seeds([ROWS]), check: backup_rows },
];

const ROWS: &[u8] = b"\x02u\0\0sound|\x01u\0job\0damaged";

thread_local! {
    static FILE: NamedTempFile = NamedTempFile::new().unwrap();
}

/// Rows between `|`s, each a table and then its group, member and value.
fn rows(input: &[u8]) -> impl Iterator<Item = (RowName, &[u8])> {
    input.split(|&byte| byte == b'|').take(8).filter_map(|row| {
        let (&table, rest) = row.split_first()?;
        let [group, member, value] = parts(rest);
        let name = RowName { table, group: group.into(), member: member.into() };
        (group.len() + member.len() < 8192).then_some((name, value))
    })
}

fn backup_of(input: &[u8]) -> Vec<u8> {
    FILE.with(|file| {
        let out = file.reopen().unwrap();
        out.set_len(0).unwrap();
        let mut writer = Writer::begin(&out, &SEAL, Timestamp(1)).unwrap();
        for (name, value) in rows(input) {
            writer.row(&SEAL.row_key(&name), &SEAL.seal(&name, value).unwrap()).unwrap();
        }
        writer.finish(&SEAL).unwrap();
        fs::read(file.path()).unwrap()
    })
}

fn verified(backup: &[u8]) -> Option<Census> {
    FILE.with(|file| {
        // Emptying the file first would make some file systems flush it.
        file.as_file().write_all_at(backup, 0).unwrap();
        file.as_file().set_len(backup.len() as u64).unwrap();
        accepted(BackupFile::open(file.path()).unwrap().verify(&SEAL).now_or_never().unwrap())
    })
}

/// No change to the seed is accepted, even with its checksum put right.
fn backup(input: &[u8]) -> Option<()> {
    let body = input.split_at(input.len().saturating_sub(32)).0;
    let mended = [body, &Sha256::digest(body)].concat();
    assert!(verified(input).is_none() || input == mended);
    let census = verified(&mended)?;
    assert_eq!((census.time, census.rows, census.damaged), (Timestamp(1), 2, 1));
    Some(())
}

/// Every row is counted, and a backup that is cut short or added to is refused.
fn backup_rows(input: &[u8]) -> Option<()> {
    let backup = backup_of(input);
    let census = verified(&backup).unwrap();
    assert_eq!(census.rows, rows(input).count() as u64);
    census.damaged_names.iter().for_each(assert_fit_to_show);
    let cut = input.iter().map(|&byte| usize::from(byte)).sum::<usize>() % backup.len();
    assert!(verified(backup.split_at(cut).0).is_none());
    assert!(verified(&[&*backup, &[0]].concat()).is_none());
    Some(())
}
