//! What an earlier release wrote must stay readable. Never remake `testdata/format-1`.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::Duration;

use sha2::{Digest, Sha256};

use super::*;
use crate::base::clock::Timestamp;
use crate::protocol::{CredentialId, Patterns, Terms};

const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/testdata/format-1");

/// A copy, because opening sled writes to it.
pub(super) fn store_of_format_1() -> (tempfile::TempDir, StorageDirectory) {
    let copy = tempfile::tempdir().unwrap();
    std::fs::set_permissions(&copy, PermissionsExt::from_mode(0o700)).unwrap();
    sled::read_only::copy_tree(Path::new(FIXTURE), copy.path()).unwrap();
    let directory = StorageDirectory::new(copy.path(), None);
    (copy, directory)
}

async fn assert_every_field(store: Store) {
    let patterns = Patterns {
        retrievers: Some("*/CN=retriever".into()),
        renewers: Some("*/CN=renewer".into()),
        key_retrievers: Some("*/CN=keeper".into()),
        trusted_retrievers: Some("*/CN=portal".into()),
    };
    let terms = |hours: u64, description: &[u8], patterns| Terms {
        lifetime: Some(Duration::from_secs(3600 * hours)),
        description: Some(description.into()),
        patterns,
    };
    for (id, terms, lock, uploaded, pem_digest) in [
        (
            CredentialId::new("full", Some("every field".into())),
            terms(2, b"a description", patterns),
            Some("suspended"),
            1_797_791_510,
            "47612173dad16c76932f025a50c60047f242b83cfa0ca6a33033780047cb2e4f",
        ),
        (
            CredentialId::new("bare", None),
            Terms::default(),
            None,
            1_797_791_511,
            "5f02ebe23b38b2efa1c4eaaf7df84928311897d5dcb7bb0509df1797280c0d2e",
        ),
        (
            CredentialId::new("imported", None),
            terms(12, b"caf\xe9", Patterns::default()),
            None,
            1_797_791_511,
            "9c90e3f1e65ed14a0c27bc2421a0dbbac69c6b92ed773a5b7957e5fcc56a32f4",
        ),
    ] {
        let record = store.credential(&id).await.unwrap().unwrap().record;
        assert_eq!((&record.id, &record.terms), (&id, &terms));
        assert_eq!(record.owner, "/DC=org/DC=example/CN=owner".into());
        assert_eq!((&record.lock, record.uploaded), (&lock.map(Into::into), Timestamp(uploaded)));
        assert_eq!(hex::encode(Sha256::digest(record.credential.pem().expose())), pem_digest);
        assert_eq!(record.passphrase_hash.is_some(), id.username == "imported".into());
        record.open(&"correct horse battery".into()).unwrap();
        assert!(record.open(&"another passphrase".into()).is_err());
    }
    assert!(store.credential(&CredentialId::new("destroyed", None)).await.unwrap().is_none());
    assert_eq!(store.take_serial(None, 1).await.unwrap().taken.to_vec(), [3]);
    let census = store.verify().await.unwrap();
    assert_eq!((census.rows, census.credentials, census.damaged), (7, 3, 0));
}

#[tokio::test]
async fn a_store_of_format_1_is_read() {
    let (_copy, directory) = store_of_format_1();
    assert_every_field(directory.open().await.unwrap()).await;
}

#[tokio::test]
async fn a_backup_of_format_1_is_restored() {
    let (copy, directory) = store_of_format_1();
    std::fs::remove_dir_all(copy.path().join("procura.db")).unwrap();
    let backup = BackupFile::open(&copy.path().join("backup")).unwrap();
    let census = directory.restore(&backup, None, Discard::default()).await.unwrap();
    assert_eq!(census.time, Timestamp(1_797_791_511));
    assert_every_field(directory.open().await.unwrap()).await;
}
