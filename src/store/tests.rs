//! The contract of a store. Each case runs on sled and on PostgreSQL.

use std::sync::Arc;

use super::backend::Change;
use super::tables::credentials::row_name;
use super::*;
use crate::base::clock::Timestamp;
use crate::pki::issue::throwaway::TestPki;
use crate::protocol::{CredentialId, Patterns, Terms};

#[allow(dead_code, reason = "the rest is for the end-to-end tests")]
#[path = "../../tests/e2e/support/postgres.rs"]
mod instance;

pub(super) async fn empty_store() -> (tempfile::TempDir, Store) {
    store_at("").await
}

async fn store_at(config: &str) -> (tempfile::TempDir, Store) {
    let directory = tempfile::tempdir().unwrap();
    let config = crate::config::Config::parse("config".as_ref(), config.as_bytes()).unwrap();
    let store = StorageDirectory::configured(&directory.path().join("store"), &config)
        .open()
        .await
        .unwrap();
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

async fn a_record_comes_back_whole_and_under_its_own_name_only(store: Store) {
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

async fn a_listing_spans_pages_and_keeps_to_its_username(store: Store) {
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

async fn a_commit_with_one_stale_row_changes_none(store: Store) {
    let (taken, free) = (record("a", ""), record("b", ""));
    put(&store, &taken).await;

    let create = |id| store.change(&row_name(id), None, Some(b"new")).unwrap();
    assert!(!store.backend.commit(vec![create(&free.id), create(&taken.id)]).await.unwrap());
    assert!(store.credential(&free.id).await.unwrap().is_none());
}

async fn a_row_moved_to_another_name_does_not_open(store: Store) {
    let (victim, thief) = (record("victim", ""), CredentialId::new("thief", None));
    put(&store, &victim).await;
    overwrite(&store, &thief, raw_row(&store, &victim.id).await).await;

    assert!(matches!(store.credential(&thief).await, Err(StoreError::Damaged(_))));
}

async fn a_damaged_record_is_named_and_the_rest_are_listed(store: Store) {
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

async fn a_database_admits_only_the_key_that_claimed_it(store: Store) {
    let other = SealKey::derive(&vec![7; 32].into()).unwrap();
    assert!(matches!(Store::new(store.backend, other).await, Err(StoreError::WrongKey)));
}

async fn a_write_needs_the_revision_that_is_there(store: Store) {
    let name = row_name(&CredentialId::new("a", None));
    let commit = async |expected: Option<&Revision>, value: Option<&[u8]>| {
        store.backend.commit(vec![store.change(&name, expected, value).unwrap()]).await.unwrap()
    };
    let revision = async || store.read(&name).await.unwrap().unwrap().revision;
    assert!(commit(None, None).await && commit(None, Some(b"same")).await);
    let old = revision().await;
    assert!(commit(Some(&old), Some(b"same")).await);
    for expected in [None, Some(&old)] {
        assert!(!commit(expected, Some(b"other")).await && !commit(expected, None).await);
    }
    let new = revision().await;
    assert!(commit(Some(&new), None).await && !commit(Some(&new), Some(b"back")).await);
}

async fn a_scan_keeps_to_its_prefix_and_its_order(store: Store) {
    let keys: [&[u8]; 6] = [&[8, 255], &[9], &[9, 0], &[9, 1], &[9, 255, 255], &[10]];
    let rows = keys.map(|key| Change { key: key.into(), expected: None, sealed: Some(vec![1]) });
    assert!(store.backend.commit(rows.into()).await.unwrap());
    for (after, limit, expected) in
        [(&[][..], 9, 1..5), (&[9], 2, 2..4), (&[9, 1], 9, 4..5), (&[10], 9, 0..0)]
    {
        let found = store.backend.scan(vec![9], after.into(), limit).await.unwrap();
        assert_eq!(found.iter().map(|(key, _)| key.as_slice()).collect::<Vec<_>>(), keys[expected]);
    }
}

async fn a_snapshot_sees_no_later_commit(store: Store) {
    put(&store, &record("before", "")).await;
    let mut snapshot = store.backend.snapshot().await.unwrap();
    put(&store, &record("after", "")).await;
    // The other row is the one that claims the database.
    assert_eq!(snapshot.next_page().await.unwrap().len(), 2);
    assert!(snapshot.next_page().await.unwrap().is_empty());
}

#[derive(serde::Serialize, serde::Deserialize)]
struct Count(u32, Timestamp);

impl Document for Count {
    const KIND: &'static str = "count";

    fn expires(&self) -> Timestamp {
        self.1
    }
}

async fn racing_edits_of_a_document_all_count_until_it_expires(store: Store) {
    let add = |key: &'static str, expires| {
        store.update_document(key, move |count: &mut Option<Count>| {
            count.get_or_insert(Count(0, expires)).0 += 1;
            Ok::<_, StoreError>(())
        })
    };
    futures_util::future::try_join_all((0..20).map(|_| add("lasting", Timestamp::NEVER)))
        .await
        .unwrap();
    add("expired", Timestamp(1)).await.unwrap();
    assert!(store.document::<Count>("expired").await.unwrap().is_none());

    let rows = async || store.backend.scan(Vec::new(), Vec::new(), 9).await.unwrap().len();
    let before = rows().await;
    store.sweep(Timestamp::now()).await.unwrap();
    assert_eq!((before, rows().await), (3, 2));
    assert_eq!(store.document::<Count>("lasting").await.unwrap().unwrap().0, 20);
}

macro_rules! on_both_stores {
    ($($case:ident),* $(,)?) => {
        mod on_sled {
            $(#[tokio::test]
            async fn $case() {
                let (_directory, store) = super::empty_store().await;
                super::$case(store).await;
            })*
        }

        mod on_postgresql {
            $(#[tokio::test]
            async fn $case() {
                let Some(database) = super::instance::Postgres::start() else { return };
                let (_directory, store) = super::store_at(&format!("storage_url {}", database.url())).await;
                super::$case(store).await;
            })*
        }
    };
}

on_both_stores!(
    a_record_comes_back_whole_and_under_its_own_name_only,
    a_listing_spans_pages_and_keeps_to_its_username,
    a_commit_with_one_stale_row_changes_none,
    a_row_moved_to_another_name_does_not_open,
    a_damaged_record_is_named_and_the_rest_are_listed,
    a_database_admits_only_the_key_that_claimed_it,
    a_write_needs_the_revision_that_is_there,
    a_scan_keeps_to_its_prefix_and_its_order,
    a_snapshot_sees_no_later_commit,
    racing_edits_of_a_document_all_count_until_it_expires,
);
