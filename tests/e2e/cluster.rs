//! Several servers on one PostgreSQL.

use std::collections::BTreeMap;
use std::fs;
use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread::scope;

use nix::sys::signal::Signal;

use crate::support::outcome::Failure;
use crate::support::postgres::{PASSWORD, Postgres};
use crate::support::*;

const UNAVAILABLE: &str = "temporarily unavailable";

/// Machines that trust one CA and share one seal key, which does not exist yet.
pub fn machines<const N: usize>(database: &Postgres) -> ([Site; N], String) {
    let ca = Draft::authority(&dn("Root CA")).self_signed();
    let sites = [(); N].map(|()| Site::under(ca.clone()));
    let key = sites[0].path("shared.key");
    (sites, format!("{OPEN}storage_url {}\nseal_key_file {}\n", database.url(), key.display()))
}

/// All at the same moment.
pub fn start<'a, const N: usize>(sites: &'a [Site; N], config: &str) -> [Server<'a>; N] {
    scope(|threads| {
        sites
            .each_ref()
            .map(|site| threads.spawn(|| site.serve(config)))
            .map(|thread| thread.join().unwrap())
    })
}

#[test]
fn a_change_on_one_server_defeats_the_others_caches_at_once() {
    only_procura!("has no database");
    let Some(database) = Postgres::start() else { return };
    let (sites, config) = machines(&database);
    let [a, b, c] = start(&sites, &format!("{config}max_wrong_passphrases 3\n"));
    let (owner, portal) = (a.caller("telltale-owner"), b.anonymous());
    let get = |passphrase| portal.get(Request::get("telltale").passphrase(passphrase));
    owner.put(Request::put("telltale")).unwrap();
    get(PASSPHRASE).unwrap();

    owner.ask(Request::change_passphrase("telltale", "a new passphrase")).unwrap();
    get(PASSPHRASE).refused_with("invalid credential passphrase");
    get("a new passphrase").unwrap();
    sites[2].admin("lock -l telltale").succeeds();
    get("a new passphrase").refused_with("credential locked");
    sites[0].admin("unlock -l telltale").succeeds();
    get("a new passphrase").unwrap();

    for server in [&a, &c] {
        server
            .anonymous()
            .get(Request::get("telltale"))
            .refused_with("invalid credential passphrase");
    }
    get("a new passphrase").refused_for("too many wrong passphrases");
    let table = format!("procura_rows_{}", database.sql("SELECT key_id FROM procura_store"));
    let holding = |text| {
        database.sql(&format!(
            "SELECT count(*) FROM {table} WHERE position('{text}' IN key || sealed) > 0"
        ))
    };
    // The seal, the record, its shortcut, and the wrong guesses.
    assert_eq!(["", "telltale", "BEGIN", "127.0.0.1"].map(holding), ["4", "0", "0", "0"]);

    owner.ask(Request::destroy("telltale")).unwrap();
    get("a new passphrase").refused_for("no credentials exist");
}

#[test]
fn of_two_owners_racing_for_a_name_exactly_one_wins_and_no_serial_is_issued_twice() {
    only_procura!("has no database");
    let Some(database) = Postgres::start() else { return };
    database.sql("ALTER SYSTEM SET default_transaction_isolation = 'serializable'");
    database.sql("SELECT pg_reload_conf()");
    let (sites, config) = machines(&database);
    for site in &sites {
        site.write("ca.pem", site.ca.pem(""));
        site.write("map", format!("\"{}\" mapped\n", dn("mapped")));
    }
    let ca = "certificate_issuer_cert ca.pem\ncertificate_issuer_key ca.pem\ncertificate_mapfile map\ndefault_trusted_retrievers */CN=robot\n";
    let servers: [_; 2] = start(&sites, &format!("{config}{ca}"));
    let together = Barrier::new(2);
    let race = |server: &Server, role| {
        let user = server.site.user(role);
        let (client, robot) = (server.client(&user), server.caller("robot"));
        let round = |number: usize| {
            let (mut connection, _) = client.begin(&Request::store(&number.to_string())).unwrap();
            together.wait();
            let has_won = connection.exchange(format!("{}\0", user.pem(""))).is_ok();
            let issued = robot.get(Request::get("mapped").passphrase("")).unwrap();
            (has_won, issued.cert.serial_number().to_bn().unwrap().to_vec())
        };
        (0..15).map(round).collect::<(Vec<_>, Vec<_>)>()
    };
    let ((first, mut serials), (second, more)) = scope(|threads| {
        let first = threads.spawn(|| race(&servers[0], "first"));
        let second = race(&servers[1], "second");
        (first.join().unwrap(), second)
    });
    assert!(
        first.iter().zip(&second).all(|(first, second)| first != second),
        "{first:?} {second:?}"
    );
    assert_eq!(
        sites[1].listed(&format!("-o {}", dn("first"))).len(),
        first.iter().filter(|won| **won).count()
    );
    serials.extend(more);
    serials.sort();
    serials.dedup();
    assert_eq!(serials.len(), 30);
}

#[test]
fn a_database_that_is_down_or_frozen_is_unavailable_and_service_resumes() {
    only_procura!("has no database");
    let Some(mut database) = Postgres::start() else { return };
    let ([site], config) = machines(&database);
    let server = site.serve(&config);
    let owner = server.caller("owner");
    owner.put(Request::put("u")).unwrap();
    owner.get(Request::get("u")).unwrap();

    database.crash();
    for request in [
        Request::get("u"),
        Request::get("absent"),
        Request::info("u"),
        Request::destroy("u"),
        Request::put("v"),
    ] {
        owner.ask(request).refused_for(UNAVAILABLE);
    }
    let refusal = Site::new().fail_to_serve(&config);
    database.recover();
    owner.get(Request::get("u")).unwrap();

    database.signal_all(Signal::SIGSTOP);
    owner.get(Request::get("u")).refused_for(UNAVAILABLE);
    database.signal_all(Signal::SIGCONT);
    eventually("service resumes", || owner.get(Request::get("u")).is_ok());

    let wrong = Site::new().fail_to_serve(&config.replace(PASSWORD, &format!("not-{PASSWORD}")));
    assert!(
        refusal.contains("PostgreSQL") && wrong.contains("password authentication failed"),
        "{refusal}{wrong}"
    );
    assert!(
        !(server.log() + &refusal + &wrong + &site.admin("audit").succeeds()).contains(PASSWORD)
    );
}

#[test]
fn under_load_a_killed_server_and_a_crashed_database_lose_no_acknowledged_write() {
    only_procura!("has no database");
    let Some(mut database) = Postgres::start() else { return };
    // Procura must ask for durable commits even where they are not the default.
    database.sql("ALTER SYSTEM SET synchronous_commit = off");
    database.sql("ALTER SYSTEM SET wal_writer_delay = '10s'");
    database.sql("SELECT pg_reload_conf()");
    let (sites, config) = machines(&database);
    let servers: [_; 3] = start(&sites, &config);
    let user = sites[0].user("owner");
    let (clients, pem) = (servers.each_ref().map(|server| server.client(&user)), user.pem(""));
    let (acknowledged, is_over) = (AtomicUsize::new(0), AtomicBool::new(false));
    let write = |writer: usize| {
        let mut exists = BTreeMap::new();
        for turn in (0..20_000).take_while(|_| !is_over.load(SeqCst)) {
            let (client, earlier) =
                (&clients[(turn + writer) % 3], format!("{writer}-{}", turn.max(2) - 2));
            let destroys = turn % 4 == 3 && exists.remove(&earlier).is_some();
            let name = if destroys { earlier } else { format!("{writer}-{turn}") };
            let outcome = match destroys {
                true => client.ask(Request::destroy(&name)).map(drop),
                false => client.store(Request::store(&name), &pem),
            };
            match outcome {
                Ok(()) => {
                    exists.insert(name, !destroys);
                    acknowledged.fetch_add(1, SeqCst);
                }
                Err(Failure::Dropped(_)) => {}
                refused => refused.refused_for(UNAVAILABLE),
            }
        }
        exists
    };
    let more_writes = || {
        let goal = acknowledged.load(SeqCst) + 100;
        process::poll(process::DEADLINE, || (acknowledged.load(SeqCst) >= goal).then_some(()))
            .is_some()
    };
    let (progress, written) = scope(|threads| {
        let writers = [0, 1, 2, 3].map(|writer| threads.spawn(move || write(writer)));
        let before = more_writes();
        servers[0].signal(Signal::SIGKILL);
        let between = more_writes();
        database.crash();
        database.recover();
        let progress = [before, between, more_writes()];
        is_over.store(true, SeqCst);
        (progress, writers.map(|writer| writer.join().unwrap()))
    });
    assert_eq!(progress, [true; 3]);
    let stored = sites[2].listed("");
    for (name, exists) in written.iter().flatten() {
        assert_eq!(stored.contains(name), *exists, "{name}");
    }
    sites[1].admin("verify").succeeds();
}

#[test]
fn a_site_moves_from_sled_to_postgresql_and_back_and_changes_its_key_there() {
    only_procura!("has no database");
    let Some(database) = Postgres::start() else { return };
    let site = Site::new();
    let server = site.serve(OPEN);
    server.caller("owner").put(Request::put("moved")).unwrap();
    site.admin("backup first").succeeds();
    server.stop();

    site.write("password", format!("{PASSWORD}\n"));
    let url = database.url().replace(&format!(":{PASSWORD}"), "");
    let config = format!("{OPEN}storage_url {url}?password_file=password\n");
    assert!(site.fail_to_serve(&config).contains("backup and restore"));
    site.admin("-c server.config restore first").succeeds();
    site.admin("restore first").fails_with("--replace");
    // With no config named and no server started yet, this must not go to the sled that is left.
    site.admin("rotate-key").succeeds();
    let server = site.serve(&config);
    server.anonymous().get(Request::get("moved")).unwrap();
    server.caller("owner").put(Request::put("added")).unwrap();
    site.admin("rotate-key").fails_with("stop");
    server.stop();
    assert_eq!(site.listed(""), ["added", "moved"]);
    site.admin(&format!("-c server.config explain get -l added --caller {}", dn("portal")))
        .succeeds();
    assert!(
        !site.shell("procura check -c server.config -s store", "").output().contains("seal key")
    );

    let other = Site::under(site.ca.clone());
    other.write("key", fs::read(site.path("store/seal.key")).unwrap());
    let other_config = format!("{OPEN}storage_url {}\nseal_key_file key\n", database.url());
    let stale = other.serve(&other_config);
    site.admin("rotate-key").succeeds();
    assert_eq!(database.sql("SELECT count(*) FROM pg_tables WHERE tablename LIKE 'procura%'"), "2");
    stale.anonymous().get(Request::get("added")).refused_for(UNAVAILABLE);
    stale.await_log("seal key");
    stale.stop();
    assert!(other.fail_to_serve(&other_config).contains("wrong seal key"));
    other.write("key", fs::read(site.path("store/seal.key")).unwrap());
    let renewed = other.serve(&other_config);
    renewed.caller("owner").ask(Request::destroy("moved")).unwrap();
    other.admin(&format!("backup {}", site.path("second").display())).succeeds();

    assert!(site.fail_to_serve(OPEN).contains("last used PostgreSQL"));
    site.admin("restore second --replace").succeeds();
    site.serve(OPEN).anonymous().get(Request::get("added")).unwrap();
    assert_eq!(site.listed(""), ["added"]);

    database.sql("UPDATE procura_store SET version = 2");
    assert!(Site::new().fail_to_serve(&other_config).contains("newer Procura"));
    drop(renewed);
    database.sql("DROP TABLE procura_store");
    assert!(other.fail_to_serve(&other_config).contains("has used one before"));
}

#[test]
fn the_databases_certificate_is_verified() {
    only_procura!("has no database");
    let Some(mut database) = Postgres::start() else { return };
    let ([site], config) = machines(&database);
    site.write("root.pem", site.ca.cert_pem());
    site.write("other.pem", Site::new().ca.cert_pem());
    let with = |host: &str, parameters: &str| {
        let place = format!("{host}:{}/postgres?hostaddr=127.0.0.1&{parameters}", database.port);
        config.replace(&format!("127.0.0.1:{}/postgres", database.port), &place)
    };
    let [verified, wrong_ca, wrong_name, any_name] = [
        with("localhost", "sslmode=verify-full&sslrootcert=root.pem"),
        with("localhost", "sslmode=require&sslrootcert=other.pem"),
        with("db.example.org", "sslrootcert=root.pem"),
        with("db.example.org", "sslmode=verify-ca&sslrootcert=root.pem"),
    ];
    assert!(site.fail_to_serve(&verified).contains("does not support TLS"));

    let host = Draft::host(&dn("localhost")).signed_by(&site.ca);
    database.write("data/server.crt", &host.cert_pem());
    database.write("data/server.key", &host.key_pem(""));
    database.sql("ALTER SYSTEM SET ssl = on");
    database.crash();
    database.recover();
    for refused in [wrong_ca, wrong_name] {
        assert!(site.fail_to_serve(&refused).contains("certificate verify failed"));
    }
    site.serve(&any_name).stop();
    let _server = site.serve(&verified);
    let connections = "SELECT DISTINCT ssl FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE application_name = 'procura'";
    assert_eq!(database.sql(connections), "t");
}
