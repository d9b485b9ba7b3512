//! What real PostgreSQL servers do when they are switched over, stopped, dumped and reconfigured.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread::scope;

use nix::sys::signal::Signal;

use crate::cluster::{machines, start};
use crate::support::https::HTTPS;
use crate::support::peers::require;
use crate::support::postgres::{PASSWORD, Postgres};
use crate::support::process::Background;
use crate::support::*;

const UNAVAILABLE: &str = "temporarily unavailable";

fn with_second_host(config: &str, first: &Postgres, second: &Postgres) -> String {
    let [first, second] = [first, second].map(|each| format!("127.0.0.1:{}", each.port));
    config.replace(&first, &format!("{first},{second}"))
}

fn backends(database: &Postgres, condition: &str) -> usize {
    let ours = "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'procura'";
    database.sql(&format!("{ours} AND {condition}")).parse().unwrap()
}

#[test]
fn a_switchover_under_writes_loses_nothing_and_issues_nothing_that_was_destroyed() {
    only_procura!("has no database");
    require!(Curl);
    let Some(old) = Postgres::start() else { return };
    let new = old.synchronous_standby();
    let (sites, config) = machines(&old);
    let config = with_second_host(&config, &old, &new) + HTTPS;
    let servers: [_; 3] = start(&sites, &config);
    let user = sites[0].user("owner");
    let (clients, pem) =
        (servers.each_ref().map(|server| server.client(&user)), user.pem(PASSPHRASE));
    // The third server only reads, so no failed write tells it of the change.
    let [a, b, reader] = &clients;
    a.store(Request::store("doomed"), &pem).unwrap();
    reader.get(Request::get("doomed")).unwrap();

    let (acknowledged, is_over) = (AtomicUsize::new(0), AtomicBool::new(false));
    let write = |writer: usize| {
        let mut exists = BTreeMap::new();
        for turn in (0..20_000).take_while(|_| !is_over.load(SeqCst)) {
            let (name, [one, other]) = (format!("{writer}-{turn}"), [[a, b], [b, a]][turn % 2]);
            if one.store(Request::store(&name), &pem).is_err() {
                continue;
            }
            acknowledged.fetch_add(1, SeqCst);
            if turn % 3 > 0 {
                exists.insert(name, true);
            } else if other.ask(Request::destroy(&name)).is_ok() {
                exists.insert(name.clone(), one.get(Request::get(&name)).is_ok());
                assert!(!exists[&name], "{name} was issued after it was destroyed");
            }
        }
        exists
    };
    let more_writes = || {
        let goal = acknowledged.load(SeqCst) + 40;
        process::poll(process::DEADLINE, || (acknowledged.load(SeqCst) >= goal).then_some(()))
    };
    let (progress, written) = scope(|threads| {
        let writers = [0, 1, 2].map(|writer| threads.spawn(move || write(writer)));
        let before = more_writes();
        old.set("default_transaction_read_only", "on");
        let health = servers[0].https().get("/healthz").status;
        new.sql("SELECT pg_promote()");
        let progress = (before, health, more_writes());
        is_over.store(true, SeqCst);
        (progress, writers.map(|writer| writer.join().unwrap()))
    });
    assert_eq!(progress, (Some(()), 503, Some(())));

    a.ask(Request::destroy("doomed")).unwrap();
    reader.get(Request::get("doomed")).refused_for("no credentials exist");
    servers[2].https().get("/healthz").is(200);
    let stored = sites[2].listed("");
    for (name, exists) in written.iter().flatten() {
        assert_eq!(stored.contains(name), *exists, "{name}");
    }
}

#[test]
fn a_host_that_accepts_and_stays_silent_is_passed_over() {
    only_procura!("has no database");
    let Some(silent) = Postgres::start() else { return };
    let live = Postgres::start().unwrap();
    let ([site], config) = machines(&silent);
    silent.signal_all(Signal::SIGSTOP);
    let server = site.serve(&with_second_host(&config, &silent, &live));
    server.caller("owner").put(Request::put("u")).unwrap();
    server.anonymous().get(Request::get("u")).unwrap();
}

#[test]
fn writes_that_wait_for_a_standby_are_cancelled_and_leave_room_for_reads() {
    only_procura!("has no database");
    let Some(database) = Postgres::start() else { return };
    let ([site], config) = machines(&database);
    let (server, user) = (site.serve(&config), site.user("owner"));
    let store =
        |name: &str| server.client(&user).store(Request::store(name), &user.pem(PASSPHRASE));
    store("u").unwrap();

    database.set("synchronous_standby_names", "away");
    let waiting = || backends(&database, "wait_event = 'SyncRep'");
    scope(|threads| {
        for number in 0..20 {
            threads.spawn(move || store(&number.to_string()).refused_for(UNAVAILABLE));
        }
        eventually("writes wait", || waiting() == 6);
        server.anonymous().get(Request::get("u")).unwrap();
        assert!(backends(&database, "true") <= 10);
        // PostgreSQL calls this one a success, though no standby has it.
        database.sql(
            "SELECT pg_cancel_backend(min(pid)) FROM pg_stat_activity WHERE wait_event = 'SyncRep'",
        );
    });
    eventually("none is left waiting", || waiting() == 0);
    // A cancelled DESTROY shows on the primary, and a failover could yet undo it.
    let destroy = || server.client(&user).ask(Request::destroy("u"));
    destroy().refused_for(UNAVAILABLE);
    eventually("it seems gone", || server.anonymous().get(Request::get("u")).is_err());
    destroy().refused_for(UNAVAILABLE);
    database.set("synchronous_standby_names", "");
    destroy().refused_with("Credentials do not exist.");
    store("v").unwrap();
}

#[test]
fn reads_and_writes_go_on_while_a_restore_waits_for_a_dump() {
    only_procura!("has no database");
    let Some(database) = Postgres::start() else { return };
    let (sites, config) = machines(&database);
    let [server, stopped] = start(&sites, &config);
    server.caller("owner").put(Request::put("u")).unwrap();
    sites[1].admin("backup copy").succeeds();
    stopped.stop();

    // It holds its locks until its output is read, and there is too much of that for a pipe.
    database.sql("CREATE TABLE bulky AS SELECT generate_series(1, 200000)");
    let mut dump = sites[1].command("pg_dump");
    dump.env("PGPASSWORD", PASSWORD).args(["-h127.0.0.1", "-Uprocura", "-dpostgres"]);
    let dump = dump.arg(format!("-p{}", database.port)).stdout(std::process::Stdio::piped());
    let mut dump = dump.spawn().unwrap();
    let locked = "SELECT count(*) FROM pg_stat_activity WHERE query LIKE 'COPY%bulky%'";
    eventually("the dump is under way", || database.sql(locked) == "1");
    let mut restore = sites[1].command("procura");
    let mut restore =
        Background::start(restore.args("admin -s store restore --replace copy".split(' ')));
    eventually("the restore waits", || backends(&database, "query = 'ROLLBACK TO unlocked'") == 1);
    for _ in 0..10 {
        server.anonymous().get(Request::get("u")).unwrap();
    }
    server.caller("owner").put(Request::put("later")).unwrap();

    std::io::copy(&mut dump.stdout.take().unwrap(), &mut std::io::sink()).unwrap();
    assert!(dump.wait().unwrap().success() && restore.wait().success());
    assert_eq!(sites[0].listed(""), ["u"]);
}

#[test]
fn a_destroy_outlives_a_crash_after_a_reload_has_made_commits_asynchronous() {
    only_procura!("has no database");
    let Some(mut database) = Postgres::start() else { return };
    let ([site], config) = machines(&database);
    let server = site.serve(&config);
    server.caller("owner").put(Request::put("u")).unwrap();
    database.set("wal_writer_delay", "10s");
    database.set("synchronous_commit", "off");
    server.caller("owner").ask(Request::destroy("u")).unwrap();
    database.crash();
    database.recover();
    server.anonymous().get(Request::get("u")).refused_for("no credentials exist");
}

#[test]
fn a_url_in_libpqs_form_works_and_its_password_file_is_read_for_each_connection() {
    only_procura!("has no database");
    let Some(mut database) = Postgres::start() else { return };
    let (site, port) = (Site::new(), database.port);
    site.write("password", PASSWORD);
    let query = format!("port={port}&target_session_attrs=primary&password_file=password");
    let server =
        site.serve(&format!("{OPEN}storage_url postgres://procura@localhost/postgres?{query}\n"));
    server.caller("owner").put(Request::put("u")).unwrap();

    database.sql("ALTER ROLE procura PASSWORD 'a new one'");
    database.crash();
    database.recover();
    server.anonymous().get(Request::get("u")).refused_for(UNAVAILABLE);
    site.write("password", "a new one\n");
    server.anonymous().get(Request::get("u")).unwrap();
}
