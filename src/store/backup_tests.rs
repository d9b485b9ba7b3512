use std::collections::BTreeMap;
use std::fs::{self, File};
use std::sync::Arc;

use proptest::collection::vec;
use proptest::prelude::*;
use sha2::{Digest, Sha256};

use super::backend::{Page, Snapshot};
use super::seal::RowName;
use super::tests::empty_store;
use super::*;

/// A table that no release knows.
fn name(member: u8) -> RowName {
    RowName { table: 200, group: b"later".into(), member: vec![member] }
}

async fn write(store: &Store, member: u8, value: Option<&[u8]>) {
    let revision = store.read(&name(member)).await.unwrap().map(|row| row.revision);
    let change = store.change(&name(member), revision.as_ref(), value).unwrap();
    assert!(store.backend.commit(vec![change]).await.unwrap());
}

async fn rest_of(snapshot: &mut dyn Snapshot) -> Page {
    let mut rows = Page::new();
    loop {
        match snapshot.next_page().await.unwrap() {
            page if page.is_empty() => return rows,
            page => rows.extend(page),
        }
    }
}

#[test]
fn a_cursor_yields_the_rows_of_its_start_whatever_is_written_between_pages() {
    let writes = || vec((1..24u8, any::<Option<u8>>()), 0..24);
    proptest!(crate::seeded(32), |(start in writes(), later in vec(writes(), 6))| {
        // Three rows fill a page.
        let row = |byte| vec![byte; 400_000];
        let mut live: BTreeMap<_, _> =
            start.into_iter().filter_map(|(key, byte)| Some((vec![key], row(byte?)))).collect();
        let (expected, mut read) = (Page::from_iter(live.clone()), Page::new());
        let mut cursor = snapshot::Cursor::default();
        for writes in later.iter().cycle() {
            for &(key, byte) in writes {
                let old = match byte {
                    Some(byte) => live.insert(vec![key], row(byte)),
                    None => live.remove(&vec![key]),
                };
                cursor.before_change(&vec![key], old.as_deref());
            }
            let after = cursor.after();
            let ahead = live.iter().filter(|(key, _)| **key > after);
            match cursor.next_page(ahead.map(|(key, row)| Ok((key.clone(), row.clone())))).unwrap() {
                page if page.is_empty() => break,
                page => read.extend(page),
            }
        }
        prop_assert!(read == expected);
    });
}

#[tokio::test]
async fn a_snapshot_through_the_socket_sees_no_later_commit() {
    let (directory, store) = empty_store().await;
    let (path, key) = (directory.path().join("store"), directory.path().join("store/seal.key"));
    let paths = ServerPaths {
        voms_directory: None,
        config: PathBuf::new(),
        seal_key: key,
        trust_directory: PathBuf::new(),
        host_certificate: PathBuf::new(),
        host_key: PathBuf::new(),
        https_origin: None,
    };
    tokio::spawn(AdminSocket::bind(&path, &store).unwrap().serve(paths, || ()));
    let (remote, _) = StorageDirectory::borrow_from_server(&path).await.unwrap().unwrap();
    for member in 0..30 {
        write(&store, member, Some(&[member; 100_000])).await;
    }
    let before = store.backend.scan(vec![], vec![], 100).await.unwrap();

    let mut snapshot = remote.backend.snapshot().await.unwrap();
    let mut read = snapshot.next_page().await.unwrap();
    assert!(read.len() < before.len());
    for member in 0..60 {
        write(&remote, member, Some(&b"new"[..]).filter(|_| member % 2 == 0)).await;
    }
    read.extend(rest_of(&mut *snapshot).await);
    assert!(read == before);
}

#[tokio::test]
async fn rows_of_any_table_come_through_a_rotation_and_a_restore_under_another_key() {
    let (directory, store) = empty_store().await;
    let storage = StorageDirectory::new(&directory.path().join("store"), None);
    let (path, old_key) = (directory.path().join("backup"), Arc::clone(&store.seal));
    write(&store, 1, Some(b"first")).await;
    store.back_up(&File::create(&path).unwrap(), &path).await.unwrap();
    write(&store, 1, Some(b"second")).await;
    drop(store);
    let value = async || {
        let store = storage.open().await.unwrap();
        assert_ne!(store.seal.id(), old_key.id());
        store.read(&name(1)).await.unwrap().unwrap().value.unwrap()
    };

    storage.rotate_key(Discard::default()).await.unwrap();
    assert_eq!(value().await.expose(), b"second");
    let discard = Discard { present_store: true, ..Discard::default() };
    storage.restore(&BackupFile::open(&path).unwrap(), Some(&old_key), discard).await.unwrap();
    assert_eq!(value().await.expose(), b"first");
}

#[tokio::test]
async fn a_backup_that_is_cut_or_changed_anywhere_is_refused() {
    let (directory, store) = empty_store().await;
    let path = directory.path().join("backup");
    write(&store, 1, Some(b"value")).await;
    store.back_up(&File::create(&path).unwrap(), &path).await.unwrap();
    let whole = fs::read(&path).unwrap();
    let verify = async |bytes: &[u8]| {
        fs::write(&path, bytes).unwrap();
        BackupFile::open(&path).unwrap().verify(&store.seal).await.map_err(|e| e.to_string())
    };

    assert_eq!(verify(&whole).await.unwrap().rows, 2);
    for at in 0..whole.len() {
        assert!(verify(&whole[..at]).await.unwrap_err().contains("truncated"));
        let mut changed = whole.clone();
        changed[at] ^= 1;
        verify(&changed).await.unwrap_err();
    }
    assert!(verify(&[&whole[..], b"\n"].concat()).await.unwrap_err().contains("follows its end"));

    let mut redated = whole[..whole.len() - 32].to_vec();
    redated[39] ^= 1;
    redated.extend(Sha256::digest(&redated));
    assert!(verify(&redated).await.unwrap_err().contains("altered"));
}
