use std::sync::Arc;

use super::backend::Change;
use super::credentials::row_name;
use super::*;
use crate::clock::Timestamp;
use crate::pki::throwaway::TestPki;
use crate::protocol::{CredentialId, Patterns, Terms};

pub(super) async fn empty_store() -> (tempfile::TempDir, Store) {
    let directory = tempfile::tempdir().unwrap();
    let store = StorageDirectory::new(&directory.path().join("store"), None).open().await.unwrap();
    (directory, store)
}

fn record(username: &str, name: &str) -> Record {
    let patterns = Patterns { renewers: Some(b"caf\xe9"[..].into()), ..Patterns::default() };
    Record {
        id: CredentialId::new(username, Some(name.into())),
        owner: "/CN=owner".into(),
        terms: Terms { patterns, ..Terms::default() },
        lock: Some("on leave".into()),
        uploaded: Timestamp(1),
        passphrase_hash: None,
        credential: Arc::new(TestPki::new().user("owner").pack(&"".into()).unwrap()),
    }
}

async fn put(store: &Store, record: &Record) {
    store
        .update_credential(&record.id, |_| Ok::<_, StoreError>(Some(record.clone())))
        .await
        .unwrap();
}

async fn listed(store: &Store, username: &str) -> Vec<String> {
    let mut found = Vec::new();
    let describe = |stored: Result<Stored, StoreError>| {
        stored.map_or_else(|e| e.to_string(), |s| s.record.id.to_string())
    };
    store
        .each_credential(Some(&username.into()), |stored| found.push(describe(stored)))
        .await
        .unwrap();
    found.sort();
    found
}

/// Writes a row as an attacker with the database's files could.
async fn overwrite(store: &Store, id: &CredentialId, sealed: Vec<u8>) {
    let key = store.seal.row_key(&row_name(id));
    let expected = store.backend.get(key.clone()).await.unwrap().map(|row| Revision::of(&row));
    assert!(
        store.backend.commit(vec![Change { key, expected, sealed: Some(sealed) }]).await.unwrap()
    );
}

async fn raw_row(store: &Store, id: &CredentialId) -> Vec<u8> {
    store.backend.get(store.seal.row_key(&row_name(id))).await.unwrap().unwrap()
}

#[tokio::test]
async fn a_record_comes_back_whole_and_under_its_own_name_only() {
    let (_directory, store) = empty_store().await;
    let written = record("a", "b");
    put(&store, &written).await;

    let read = store.credential(&written.id).await.unwrap().unwrap().record;
    assert_eq!(
        (&read.terms, &read.lock, read.credential.pem()),
        (&written.terms, &written.lock, written.credential.pem())
    );
    for other in ["a", "a-b", "ab"] {
        assert!(store.credential(&CredentialId::new(other, None)).await.unwrap().is_none());
    }
}

#[tokio::test]
async fn a_listing_spans_pages_and_keeps_to_its_username() {
    let (_directory, store) = empty_store().await;
    let template = record("a", "");
    let changes = (0..600).map(|n| {
        let record = Record {
            id: CredentialId::new(["a", "b"][n % 2], Some(n.to_string().into())),
            ..template.clone()
        };
        store.change(&row_name(&record.id), None, Some(record.encode().unwrap().expose())).unwrap()
    });
    assert!(store.backend.commit(changes.collect()).await.unwrap());

    let mut found = listed(&store, "a").await;
    found.dedup();
    assert_eq!(found.iter().filter(|id| id.starts_with("username \"a\"")).count(), 300);
    assert_eq!(found.len(), 300);
}

#[tokio::test]
async fn a_commit_with_one_stale_row_changes_none() {
    let (_directory, store) = empty_store().await;
    let (taken, free) = (record("a", ""), record("b", ""));
    put(&store, &taken).await;

    let create = |id| store.change(&row_name(id), None, Some(b"new")).unwrap();
    assert!(!store.backend.commit(vec![create(&free.id), create(&taken.id)]).await.unwrap());
    assert!(store.credential(&free.id).await.unwrap().is_none());
}

#[tokio::test]
async fn a_row_moved_to_another_name_does_not_open() {
    let (_directory, store) = empty_store().await;
    let (victim, thief) = (record("victim", ""), CredentialId::new("thief", None));
    put(&store, &victim).await;
    overwrite(&store, &thief, raw_row(&store, &victim.id).await).await;

    assert!(matches!(store.credential(&thief).await, Err(StoreError::Damaged(_))));
}

#[tokio::test]
async fn a_damaged_record_is_named_and_the_rest_are_listed() {
    let (_directory, store) = empty_store().await;
    let (good, bad) = (record("a", "good"), record("a", "bad"));
    put(&store, &good).await;
    put(&store, &bad).await;
    let mut row = raw_row(&store, &bad.id).await;
    *row.last_mut().unwrap() ^= 1;
    overwrite(&store, &bad.id, row).await;

    assert_eq!(
        listed(&store, "a").await,
        [format!("the record for {} is damaged", bad.id), good.id.to_string()]
    );
    assert!(!store.remove_damaged_credential(&good.id).await.unwrap());
    assert!(store.remove_damaged_credential(&bad.id).await.unwrap());
    assert_eq!(listed(&store, "a").await, [good.id.to_string()]);
}

#[tokio::test]
async fn a_database_admits_only_the_key_that_claimed_it() {
    let (_directory, store) = empty_store().await;
    let other = SealKey::derive(&vec![7; 32].into()).unwrap();
    assert!(matches!(Store::new(store.backend, other).await, Err(StoreError::WrongKey)));
}
