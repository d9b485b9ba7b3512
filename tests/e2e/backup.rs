//! `procura admin backup`, `restore` and `rotate-key`.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use crate::support::peers::require;
use crate::support::site::files_under;
use crate::support::*;

pub fn store_as(server: &Server, user: &Credential, username: &str) -> Outcome<()> {
    server.client(user).store(Request::store(username), &user.pem(PASSPHRASE))
}

/// A stopped site with these credentials, a backup of them, and a copy of its key in `old.key`.
fn backed_up(usernames: &[&str]) -> Site {
    let site = Site::new();
    let (server, user) = (site.serve(OPEN), site.user("owner"));
    usernames.iter().for_each(|username| store_as(&server, &user, username).unwrap());
    site.admin("backup copy").succeeds();
    server.stop();
    fs::copy(site.path("store/seal.key"), site.path("old.key")).unwrap();
    site
}

pub fn databases(site: &Site) -> Vec<PathBuf> {
    let entries = fs::read_dir(site.path("store/procura.db")).unwrap();
    entries.map(|entry| entry.unwrap().path()).collect()
}

fn sh(site: &Site, script: &str) {
    process::run(site.command("sh").args(["-ec", script]), "").succeeds();
}

#[test]
fn a_backup_of_a_running_server_is_private_and_sealed_and_restores_on_a_bare_machine() {
    only_procura!("has no admin command");
    let site = backed_up(&["telltale", "b"]);
    let bytes = fs::read(site.path("copy")).unwrap();
    assert_eq!(fs::metadata(site.path("copy")).unwrap().mode() & 0o777, 0o600);
    assert!(!bytes.windows(8).any(|part| part == b"telltale" || part == b"-----BEG"));
    let (body, checksum) = bytes.split_at(bytes.len() - 32);
    assert_eq!(openssl::sha::sha256(body), checksum);

    fs::remove_dir_all(site.path("store")).unwrap();
    site.admin("restore copy").fails_with("seal.key is missing");
    site.admin("backup other").fails_with("there is no store");
    assert!(!site.path("store").exists() && !site.path("other").exists());
    assert!(site.admin("verify copy --key old.key").succeeds().contains("Read 2 credentials"));
    sh(&site, "mkdir -m 700 store; cp old.key store/seal.key");
    assert!(site.admin("restore copy").succeeds().contains("Restored 2 credentials"));
    site.serve(OPEN).anonymous().get(Request::get("telltale")).unwrap();
}

#[test]
fn a_truncated_altered_or_foreign_backup_changes_nothing() {
    only_procura!("has no admin command");
    let site = backed_up(&["a"]);
    let (whole, before) = (fs::read(site.path("copy")).unwrap(), site.store_files());
    let mut altered = whole.clone();
    altered[whole.len() / 2] ^= 1;
    let foreign = fs::read(backed_up(&[]).path("copy")).unwrap();
    for (bytes, words) in [
        (&whole[..whole.len() - 1], "truncated"),
        (&altered, "checksum is wrong"),
        (&foreign, "wrong seal key"),
        (OPEN.as_bytes(), "not a Procura backup"),
    ] {
        site.write("bad", bytes);
        site.admin("verify bad").fails_with(words);
        site.admin("restore --replace bad").fails_with(words);
        assert!(site.store_files() == before, "{words}");
    }
}

#[test]
fn a_backup_replaces_only_a_backup() {
    only_procura!("has no admin command");
    let site = backed_up(&["a"]);
    site.admin("backup store/seal.key").fails_with("is not a backup");
    site.admin("backup certificates").fails_with("is not a backup");
    site.admin("remove -l a").succeeds();
    site.admin("backup copy").succeeds();
    assert!(site.admin("verify copy").succeeds().contains("Read 0 credentials"));
}

#[test]
fn a_restore_needs_leave_to_discard_a_store_and_never_mixes_with_it() {
    only_procura!("has no admin command");
    let site = backed_up(&["a"]);
    let server = site.serve(OPEN);
    store_as(&server, &site.user("owner"), "later").unwrap();
    site.admin("restore --replace copy").fails_with("stop the server");
    site.admin("rotate-key").fails_with("stop the server");
    server.stop();

    site.admin("restore copy").fails_with("--replace");
    assert_eq!(site.listed(""), ["a", "later"]);
    site.admin("restore --replace copy").succeeds();
    assert_eq!(site.listed(""), ["a"]);

    // A server that has only been started holds nothing to lose.
    fs::remove_dir_all(site.path("store")).unwrap();
    site.serve(OPEN).stop();
    site.admin("restore copy --key old.key").succeeds();
    assert_eq!(site.listed(""), ["a"]);
}

#[test]
fn a_rotation_keeps_what_is_stored_and_no_trace_of_what_was_destroyed() {
    only_procura!("has no admin command");
    let site = backed_up(&["destroyed"]);
    let backup = fs::read(site.path("copy")).unwrap();
    let piece_of_row = &backup[backup.len() / 2..][..32];
    let old_key = fs::read(site.path("old.key")).unwrap();
    let lies_in_store = |piece: &[u8]| {
        site.store_files().values().any(|file| file.windows(piece.len()).any(|part| part == piece))
    };
    let (server, user) = (site.serve(OPEN), site.user("owner"));
    store_as(&server, &user, "kept").unwrap();
    server.client(&user).ask(Request::destroy("destroyed")).unwrap();
    drop(server);
    assert!(lies_in_store(piece_of_row) && lies_in_store(&old_key));

    assert!(site.admin("rotate-key").succeeds().contains("Re-sealed 1 credentials"));
    assert!(!lies_in_store(piece_of_row) && !lies_in_store(&old_key));
    assert_eq!(site.listed(""), ["kept"]);
    site.serve(OPEN).anonymous().get(Request::get("kept")).unwrap();
    site.admin("restore --replace copy").fails_with("wrong seal key");
}

#[test]
fn a_rotation_follows_a_link_to_the_key_and_spares_its_copies() {
    only_procura!("has no admin command");
    let site = backed_up(&["a"]);
    sh(&site, "mv store/seal.key real.key; ln -s ../real.key store/seal.key; ln real.key spare");
    site.admin("rotate-key").succeeds();
    let [old, real, spare] =
        ["old.key", "real.key", "spare"].map(|n| fs::read(site.path(n)).unwrap());
    assert!(site.path("store/seal.key").is_symlink() && real != old && spare == old);
    assert_eq!(site.listed(""), ["a"]);
}

/// Some of these states last too briefly for a timed kill to meet them.
#[test]
fn a_server_starts_from_each_state_that_a_rotation_passes_through() {
    only_procura!("has no admin command");
    let site = backed_up(&["a"]);
    sh(&site, "cp -a store before; procura admin -s store rotate-key; mv store after");
    let ready = "cp -a $new store/procura.db/${new##*/}.ready";
    for (state, outcome) in [
        ("true", "before"),
        ("cp -a $new store/procura.db/incoming", "before"),
        (ready, "after"),
        (&format!("rm store/procura.db/*/db; {ready}"), "after"),
        (&format!("rm -r store/procura.db/*; {ready}"), "after"),
        ("rm -r store/procura.db/*; cp -a $new store/procura.db", "after"),
    ] {
        let start = "rm -rf store; cp -a before store; cp after/seal.key store/seal.key.new";
        sh(&site, &format!("{start}; new=$(echo after/procura.db/*); {state}"));
        site.serve(OPEN).anonymous().get(Request::get("a")).unwrap();
        sh(&site, &format!("cmp store/seal.key {outcome}/seal.key"));
        assert_eq!(databases(&site).len(), 1, "{state}");
        site.admin("rotate-key").succeeds();
        assert!(!site.path("store/seal.key.new").exists());
    }
}

#[test]
fn half_a_restore_is_not_served() {
    only_procura!("has no admin command");
    let site = backed_up(&["a"]);
    sh(&site, "mv store/procura.db/* store/procura.db/incoming");
    assert!(site.fail_to_serve(OPEN).contains("was interrupted"));
    site.admin("backup other").fails_with("was interrupted");
    site.admin("restore copy").succeeds();
    assert_eq!(site.listed(""), ["a"]);
}

#[test]
fn root_keeps_backups_where_only_it_can_and_leaves_the_store_its_owners() {
    only_procura!("has no admin command");
    require!(Root);
    let site = backed_up(&["a"]);
    sh(&site, "chmod 755 .; mkdir -m 700 safe; chown -R 65534 store");
    for task in ["backup safe/copy", "restore --replace safe/copy", "rotate-key"] {
        site.admin(task).succeeds();
        for path in files_under(&site.path("store")).keys() {
            assert_eq!(fs::metadata(path).unwrap().uid(), 65534, "{task}: {path:?}");
        }
    }
    assert_eq!(fs::metadata(site.path("safe/copy")).unwrap().uid(), 0);
}
