//! The store: durability, ownership under a race, and the seal.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;
use std::sync::Barrier;

use crate::support::peers::require;
use crate::support::process::run;
use crate::support::*;

const SEAL_KEY: &str = "store/seal.key";

fn mode(path: &Path) -> u32 {
    fs::metadata(path).unwrap().permissions().mode() & 0o777
}

#[test]
fn a_restart_keeps_credentials_and_their_policies() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let user = site.user("owner");
    let put = Request::put("u").with("RETRIEVER", dn("portal"));
    server.client(&user).put(put).unwrap();
    let info = server.client(&user).ask(Request::info("u")).unwrap();

    let server = server.restart();
    assert_eq!(server.client(&user).ask(Request::info("u")).unwrap(), info);
    let proxy = server.caller("portal").get(Request::get("u")).unwrap();
    proxy.assert_proxy_of(&user, &site.ca);
    server.caller("other").get(Request::get("u")).refused();
}

#[test]
fn each_write_survives_a_kill_straight_after_its_ok() {
    const NEW: &str = "a new passphrase";
    let site = Site::new();
    let user = site.user("owner");
    // Each call starts a server and kills it.
    let once = |act: &dyn Fn(Client) -> Outcome<()>| act(site.serve(OPEN).client(&user));
    let get = |passphrase| once(&|c| c.get(Request::get("u").passphrase(passphrase)).map(drop));

    once(&|owner| owner.put(Request::put("u"))).unwrap();
    get(PASSPHRASE).unwrap();
    once(&|owner| owner.ask(Request::change_passphrase("u", NEW)).map(drop)).unwrap();
    get(NEW).unwrap();
    once(&|owner| owner.ask(Request::destroy("u")).map(drop)).unwrap();
    get(NEW).refused_with(r#"No credentials exist for username "u"."#);
}

#[test]
fn of_two_owners_racing_for_one_name_exactly_one_wins() {
    only_procura!("checks ownership before the upload and not again");
    let site = Site::new();
    let server = site.serve(OPEN);
    let users = [site.user("first"), site.user("second")];
    for name in ["a", "b", "c", "d"] {
        // Both are past the first check of ownership before either sends its chain.
        let begin = |user| (server.client(user).begin_put(&Request::put(name)).unwrap(), user);
        let (racers, start) = (users.each_ref().map(begin), &Barrier::new(2));
        let outcomes = std::thread::scope(|scope| {
            let threads = racers.map(|(pending, user)| {
                scope.spawn(move || {
                    start.wait();
                    pending.finish(Draft::proxy(user, Proxy::Full), user)
                })
            });
            threads.map(|thread| thread.join().unwrap())
        });
        let (winner, lost) = match outcomes {
            [Ok(()), lost] => (&users[0], lost),
            [lost, won] => (won.map(|()| &users[1]).unwrap(), lost),
        };
        lost.refused_for("not owned");
        server.client(winner).ask(Request::info(name)).unwrap();
        let proxy = server.anonymous().get(Request::get(name)).unwrap();
        proxy.assert_proxy_of(winner, &site.ca);
    }
}

#[test]
fn the_first_start_makes_a_private_directory_and_seal_key() {
    only_procura!("has no seal");
    let site = Site::new();
    site.serve(OPEN).stop();
    assert_eq!(mode(&site.path("store")), 0o700);
    assert_eq!(mode(&site.path(SEAL_KEY)), 0o600);
    let key = fs::read_to_string(site.path(SEAL_KEY)).unwrap();
    assert_eq!(hex::decode(key.trim()).unwrap().len(), 32);
}

#[test]
fn seal_key_file_keeps_the_key_apart_from_the_store() {
    only_procura!("has no seal");
    let site = Site::new();
    let path = site.path("apart.key");
    let server = site.serve(&format!("{OPEN}seal_key_file {}\n", path.display()));
    server.caller("owner").put(Request::put("u")).unwrap();
    server.restart().anonymous().get(Request::get("u")).unwrap();
    assert_eq!(mode(&path), 0o600);
    assert!(!site.path(SEAL_KEY).exists());
}

#[test]
fn a_missing_wrong_or_malformed_seal_key_stops_the_start_and_changes_no_file() {
    only_procura!("has no seal");
    let site = Site::new();
    let server = site.serve(OPEN);
    server.caller("owner").put(Request::put("u")).unwrap();
    server.stop();
    let right = fs::read(site.path(SEAL_KEY)).unwrap();

    for key in [None, Some("5a".repeat(32)), Some("not hex".to_owned())] {
        match &key {
            Some(key) => drop(site.write(SEAL_KEY, key)),
            None => fs::remove_file(site.path(SEAL_KEY)).unwrap(),
        }
        let before = site.store_files();
        let log = site.fail_to_serve(OPEN);
        assert!(log.contains("seal"), "{log}");
        assert!(site.store_files() == before, "{key:?} changed the store");
    }
    site.write(SEAL_KEY, right);
    site.serve(OPEN).anonymous().get(Request::get("u")).unwrap();
}

#[test]
fn a_storage_directory_that_others_can_read_stops_the_start() {
    only_procura!("says so only to syslog");
    let site = Site::new();
    fs::create_dir(site.path("store")).unwrap();
    fs::set_permissions(site.path("store"), fs::Permissions::from_mode(0o755)).unwrap();
    let log = site.fail_to_serve(OPEN);
    assert!(log.contains(site.path("store").to_str().unwrap()), "{log}");
    assert!(site.store_files().is_empty());
}

#[test]
fn the_files_of_the_store_reveal_no_key_name_or_username() {
    only_procura!("keeps all three in the clear");
    let site = Site::new();
    let server = site.serve(OPEN);
    let user = site.user("telltale-owner");
    let store = Request::store("telltale-user").named("telltale-name");
    let store = store.with("CRED_DESC", "telltale-description");
    server.client(&user).store(store, &user.pem("")).unwrap();
    server.stop();

    let key_pem = user.key_pem("");
    let prime = user.key.rsa().unwrap().p().unwrap().to_vec();
    let key_line = key_pem.lines().nth(10).unwrap().as_bytes();
    let mut files = site.store_files();
    // The trail is there to be read, so it has names. It must have nothing of the key.
    let trail = files.get_mut(&site.path("store/audit/00000001.jsonl")).unwrap();
    *trail = String::from_utf8_lossy(trail).replace("telltale", "").into();
    let database = site.path("store/procura.db");
    assert!(files.keys().any(|path| path.starts_with(&database)));
    for (path, contents) in files {
        assert!(!path.to_string_lossy().contains("telltale"));
        for secret in [b"telltale", b"PRIVATE KEY".as_slice(), key_line, &prime] {
            let found = contents.windows(secret.len()).any(|part| part == secret);
            assert!(!found, "{path:?} holds {}", secret.escape_ascii());
        }
    }
}

#[test]
fn put_and_change_passphrase_write_scrypt_pkcs8_that_the_openssl_command_opens() {
    only_procura!("writes traditional PEM");
    require!(OpenSsl);
    const NEW: &str = "a new passphrase";
    let site = Site::new();
    let server = site.serve(OPEN);
    let user = site.user("owner");
    let owner = server.client(&user);
    let exportable = |request: Request| request.with("KEYRETRIEVERS", "*");
    owner.put(exportable(Request::put("put"))).unwrap();
    let store = exportable(Request::store("changed"));
    owner.store(store, &user.pem(PASSPHRASE)).unwrap();
    owner.ask(Request::change_passphrase("changed", NEW)).unwrap();

    for (name, passphrase) in [("put", PASSPHRASE), ("changed", NEW)] {
        let retrieve = Request::retrieve(name).passphrase(passphrase);
        let pem = owner.retrieve(retrieve).unwrap();
        let openssl =
            |arguments: &[&str], input| run(Command::new("openssl").args(arguments), input);

        let passin = format!("pass:{passphrase}");
        let of_key = openssl(&["pkey", "-pubout", "-passin", &passin], &pem).succeeds();
        let of_certificate = openssl(&["x509", "-noout", "-pubkey"], &pem).succeeds();
        assert_eq!(of_key, of_certificate);

        let start = pem.find("-----BEGIN ENCRYPTED PRIVATE KEY-----").unwrap();
        let structure = openssl(&["asn1parse"], pem.split_at(start).1).succeeds();
        assert!(structure.contains(":scrypt"), "{structure}");
        let integers = structure.lines().filter(|line| line.contains("INTEGER"));
        let values: Vec<_> = integers.filter_map(|line| line.rsplit(':').next()).collect();
        assert_eq!(values[..3], ["4000", "08", "01"], "N, r and p, in hex");
    }
}

#[test]
fn a_shortcut_is_made_at_upload_or_at_the_first_opening_and_goes_with_its_record() {
    only_procura!("has no database");
    let Some(database) = postgres::Postgres::start() else { return };
    let ([site], config) = crate::cluster::machines(&database);
    let server = site.serve(&format!("{config}key_cache_lifetime 0\n"));
    let owner = server.caller("owner");
    let table = format!("procura_rows_{}", database.sql("SELECT key_id FROM procura_store"));
    let shortcuts = format!("FROM {table} WHERE get_byte(key, 0) = 5");
    let shortcut = || database.sql(&format!("SELECT encode(sealed, 'hex') {shortcuts}"));
    let opens_only_for = |right, wrong| {
        owner
            .get(Request::get("u").passphrase(wrong))
            .refused_with("invalid credential passphrase");
        owner.get(Request::get("u").passphrase(right)).unwrap();
    };

    owner.put(Request::put("u")).unwrap();
    let first = shortcut();
    site.admin("lock -l u").succeeds();
    site.admin("unlock -l u").succeeds();
    opens_only_for(PASSPHRASE, "a new phrase");
    assert!(!first.is_empty() && shortcut() == first);

    // One that belongs to an earlier key is passed over, as one that is missing is.
    owner.ask(Request::change_passphrase("u", "a new phrase")).unwrap();
    let stale = format!("UPDATE {table} SET sealed = '\\x{first}' WHERE get_byte(key, 0) = 5");
    for spoil in [stale, format!("DELETE {shortcuts}")] {
        database.sql(&spoil);
        opens_only_for("a new phrase", PASSPHRASE);
        eventually("a new one is kept", || ![first.as_str(), ""].contains(&&*shortcut()));
        opens_only_for("a new phrase", PASSPHRASE);
    }
    owner.ask(Request::destroy("u")).unwrap();
    assert_eq!(shortcut(), "");

    // Nor does one outlive a key that an import replaces.
    owner.put(Request::put("v")).unwrap();
    owner.put(Request::put("u")).unwrap();
    site.admin("export out").succeeds();
    std::fs::write(site.path("out/u.creds"), std::fs::read(site.path("out/v.creds")).unwrap())
        .unwrap();
    owner.ask(Request::destroy("v")).unwrap();
    assert!(site.admin("import out").output().contains("1 replaced"));
    assert_eq!(shortcut(), "");
}
