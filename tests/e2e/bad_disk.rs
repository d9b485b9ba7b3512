//! A disk that is full or will not be written to, and records that are damaged.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::time::Duration;

use rustix::process::{Pid, Resource, Rlimit, prlimit};
use serde_json::json;

use crate::backup::{databases, store_as};
use crate::support::node::{Node, trusting};
use crate::support::peers::require;
use crate::support::process::Background;
use crate::support::tpm::Tpm;
use crate::support::*;

const MIB: u64 = 1 << 20;

/// A file system of its own for the site's store, which lasts as long as the process that mounted it.
fn small_disk(site: &Site) -> (Background, PathBuf) {
    let point = site.path("disk");
    fs::create_dir(&point).unwrap();
    let script = "mount -t tmpfs -o size=80m none disk && mkdir -m 700 disk/store && \
                  echo mounted && exec sleep 600";
    let holder = Background::start(site.command("unshare").args(["-rm", "sh", "-c", script]));
    eventually("the disk is mounted", || holder.output().contains("mounted"));
    let disk = PathBuf::from(format!("/proc/{}/root{}", holder.id(), point.display()));
    symlink(disk.join("store"), site.path("store")).unwrap();
    (holder, disk)
}

fn limit_files(server: &Server, current: Option<u64>) {
    let limit = Rlimit { current, maximum: None };
    prlimit(Pid::from_raw(server.pid().as_raw()), Resource::Fsize, limit).unwrap();
}

#[test]
fn a_filling_disk_stops_new_credentials_then_changes_and_recovers_without_a_restart() {
    only_procura!("keeps no reserve");
    require!(PrivateMounts);
    let site = Site::new();
    let (_holder, disk) = small_disk(&site);
    let (server, user) = (site.serve(OPEN), site.user("owner"));
    let destroy = |username| server.client(&user).ask(Request::destroy(username));
    for username in ["a", "b", "c"] {
        store_as(&server, &user, username).unwrap();
    }
    let filler = File::create(disk.join("filler")).unwrap();
    let fill = |bytes| io::copy(&mut io::repeat(1).take(bytes), &mut &filler);

    fill(30 * MIB).unwrap();
    store_as(&server, &user, "new").refused_for("disk is full");
    server.await_log("MiB are free");
    store_as(&server, &user, "a").unwrap();
    destroy("b").unwrap();

    fill(40 * MIB).unwrap();
    destroy("c").refused_for("disk is full");
    server.anonymous().get(Request::get("c")).unwrap();

    assert_eq!(fill(80 * MIB).unwrap_err().kind(), io::ErrorKind::StorageFull);
    store_as(&server, &user, "a").refused();
    site.admin("lock -l a").fails_with("is full");
    site.admin("backup copy").succeeds();
    site.admin("backup store/copy").fails_with("No space left");
    assert!(!site.path("store/copy").exists());

    filler.set_len(0).unwrap();
    store_as(&server, &user, "new").unwrap();
    server.stop();

    fill(80 * MIB).unwrap_err();
    assert!(site.fail_to_serve(OPEN).contains("No space left"));
    filler.set_len(0).unwrap();
    site.serve(OPEN).stop();

    fill(30 * MIB).unwrap();
    let key = fs::read(site.path("store/seal.key")).unwrap();
    site.admin("rotate-key").fails_with("is full");
    site.admin("restore --replace copy").fails_with("is full");
    assert_eq!((fs::read(site.path("store/seal.key")).unwrap(), databases(&site).len()), (key, 1));
    assert_eq!(site.listed(""), ["a", "c", "new"]);
}

#[test]
fn after_a_write_fails_most_reads_go_on_and_writes_resume_once_there_is_room() {
    only_procura!("has no database");
    let site = Site::new();
    let (server, user) = (site.serve(OPEN), site.user("owner"));
    limit_files(&server, Some(2 * MIB));

    let stored = (0..1000).take_while(|n| store_as(&server, &user, &n.to_string()).is_ok()).count();
    assert!((80..1000).contains(&stored), "{stored}");
    server.await_log("File too large");
    store_as(&server, &user, "more").refused_for("cannot write to its disk");
    let refusals = |server: &Server| {
        let get = |n: usize| server.anonymous().get(Request::get(&n.to_string()));
        let refused = (0..stored).map(get).filter(Result::is_err);
        refused.map(|outcome| outcome.refused_for("cannot write to its disk")).count()
    };
    // The write touched its own page and the tally's, and each holds at most 17 rows.
    assert!(refusals(&server) <= 34);

    limit_files(&server, None);
    eventually("writes resume", || store_as(&server, &user, "more").is_ok());
    assert_eq!(refusals(&server), 0);
    site.admin("verify").succeeds();
    let server = server.restart();
    assert_eq!(refusals(&server), 0);
    server.anonymous().get(Request::get("more")).unwrap();
}

#[test]
fn after_a_large_write_fails_reads_and_backups_go_on_and_the_server_still_stops() {
    only_procura!("has no database");
    require!(Tpm);
    let (site, tpm) = (Site::new(), Tpm::start(0));
    let (server, user) = (site.serve(&format!("{OPEN}{}", trusting(&site))), site.user("owner"));
    let node = Node::new(server.https(), &tpm);
    node.register();
    store_as(&server, &user, "kept").unwrap();
    let digests = [format!("sha256:{}", "ab".repeat(32))];
    let files: BTreeMap<_, _> = (0..40_000).map(|n| (format!("/lib/{n}"), &digests)).collect();
    let policy = json!({"ima": {"allowed": files}});
    site.write("policy.json", policy.to_string());

    limit_files(&server, Some(2 * MIB));
    let enroll = format!("node enroll {} --policy policy.json", node.id);
    site.admin(&enroll).fails_with("File too large");
    limit_files(&server, None);
    // Past the pause between tries to reopen.
    std::thread::sleep(Duration::from_millis(1100));
    server.anonymous().get(Request::get("kept")).unwrap();
    server.client(&user).ask(Request::destroy("absent")).refused();
    site.admin(&enroll).fails_with("restart the server");
    site.admin("backup copy").succeeds();

    let _server = server.restart();
    site.admin(&enroll).succeeds();
    site.admin("verify").succeeds();
}

#[test]
fn a_damaged_record_is_named_by_every_command_and_the_rest_are_served() {
    only_procura!("has no admin command");
    let site = Site::new();
    let user = site.user("owner");
    store_as(&site.serve(OPEN), &user, "victim").unwrap();
    assert!(site.admin("verify").succeeds().contains("damaged: 0"));
    {
        let database = sled::open(&databases(&site)[0]).unwrap();
        let (key, mut row) = database.last().unwrap().unwrap();
        *row.last_mut().unwrap() ^= 1;
        database.insert(key, row).unwrap();
        database.insert([9, 9], b"no seal").unwrap();
        database.flush().unwrap();
    }
    site.admin("verify").fails_with("has lost writes");
    fs::remove_file(databases(&site)[0].join("commits")).unwrap();
    const NAMED: &str = r#"the record for username "victim" is damaged"#;
    let server = site.serve(OPEN);
    store_as(&server, &user, "other").unwrap();
    server.anonymous().get(Request::get("victim")).refused_for(NAMED);
    server.anonymous().get(Request::get("other")).unwrap();
    for task in ["verify", "backup copy", "verify copy"] {
        let said = site.admin(task).exits_with(1);
        assert!(said.contains(NAMED) && said.contains("row 0909"), "{said}");
    }
    server.stop();

    site.admin("rotate-key").fails_with("victim");
    site.admin("restore --replace copy").fails_with("victim");
    fs::copy(site.path("store/seal.key"), site.path("old.key")).unwrap();
    for task in ["rotate-key", "restore --replace copy --key old.key"] {
        assert!(site.admin(&format!("{task} --skip-damaged")).succeeds().contains(NAMED));
        assert_eq!(site.listed(""), ["other"]);
    }
}

#[test]
fn a_database_that_has_lost_its_last_writes_is_not_served_unless_the_operator_accepts_it() {
    only_procura!("has no database");
    let site = Site::new();
    let (server, user) = (site.serve(OPEN), site.user("owner"));
    let database = databases(&site).remove(0);
    store_as(&server, &user, "a").unwrap();
    let earlier = fs::metadata(database.join("db")).unwrap().len() as usize;
    server.client(&user).ask(Request::destroy("a")).unwrap();
    drop(server);
    let mut log = fs::read(database.join("db")).unwrap();
    log[earlier] ^= 1;
    fs::write(database.join("db"), log).unwrap();

    assert!(site.fail_to_serve(OPEN).contains("has lost writes"));
    site.admin("backup copy").fails_with("has lost writes");
    fs::remove_file(database.join("commits")).unwrap();
    assert_eq!(site.listed(""), ["a"]);
    site.admin("verify").succeeds();
}
