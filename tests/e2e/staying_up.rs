//! Guessers, floods and hoarders, and the honest callers who share a server with them.

use std::net::Ipv4Addr;

use crate::support::*;

const ELSEWHERE: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 2);

fn guess(client: &Client, request: Request) -> Outcome<()> {
    client.ask(request.passphrase("a wrong guess")).map(drop)
}

#[test]
fn ten_wrong_passphrases_shut_out_that_source_for_that_username_alone() {
    only_procura!("does not throttle");
    let site = Site::new();
    let server = site.serve(OPEN);
    let (owner, portal) = (server.caller("owner"), server.caller("portal"));
    owner.put(Request::put("u").with("KEYRETRIEVERS", "*")).unwrap();
    owner.put(Request::put("other")).unwrap();
    owner
        .put(
            Request::put("u")
                .named("robots")
                .passphrase("")
                .with("RETRIEVER_TRUSTED", "*/CN=portal"),
        )
        .unwrap();
    // The key is in the cache from here on.
    portal.get(Request::get("u")).unwrap();

    let ways_to_guess = || {
        [Request::get("u"), Request::retrieve("u"), Request::change_passphrase("u", "new phrase")]
    };
    for request in std::iter::repeat_with(ways_to_guess).flatten().take(10) {
        portal.get(Request::get("u")).unwrap();
        guess(&owner, request).refused_with("invalid credential passphrase");
    }
    for request in ways_to_guess() {
        owner.ask(request).refused_for("too many wrong passphrases");
    }
    portal.get(Request::get("other")).unwrap();
    portal.get(Request::get("u").named("robots").passphrase("a dummy")).unwrap();
    server.caller("portal").from(ELSEWHERE).get(Request::get("u")).unwrap();
}

#[test]
fn guesses_sent_at_once_are_counted_and_right_ones_all_served() {
    only_procura!("does not throttle");
    let site = Site::new();
    let server = site.serve(&format!("{OPEN}max_wrong_passphrases 3\n"));
    server.caller("owner").put(Request::put("u")).unwrap();
    let portal = server.anonymous();
    let all_at_once = |passphrase: &str| -> Vec<String> {
        std::thread::scope(|scope| {
            let ask =
                || format!("{:?}", portal.ask(Request::get("u").passphrase(passphrase)).map(drop));
            let threads: Vec<_> = (0..20).map(|_| scope.spawn(ask)).collect();
            threads.into_iter().map(|thread| thread.join().unwrap()).collect()
        })
    };
    assert_eq!(all_at_once(PASSPHRASE), ["Ok(())"; 20]);
    let checked = all_at_once("a wrong guess")
        .into_iter()
        .filter(|outcome| outcome.contains("invalid credential"));
    assert_eq!(checked.count(), 3);
}

#[test]
fn searching_ones_credentials_for_the_passphrase_is_no_guess() {
    only_procura!("does not throttle");
    let site = Site::new();
    let server =
        site.serve(&format!("{OPEN}max_wrong_passphrases 1\ncheck_multiple_credentials true\n"));
    let owner = server.caller("owner");
    owner.put(Request::put("u").passphrase("another phrase")).unwrap();
    owner.put(Request::put("u").named("second")).unwrap();
    for _ in 0..2 {
        owner.get(Request::get("u")).unwrap();
    }
    guess(&owner, Request::get("u")).refused_with("invalid credential passphrase");
    owner.get(Request::get("u")).refused_for("too many wrong passphrases");
}

#[test]
fn a_recently_used_key_outlives_no_change() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let user = site.user("owner");
    let (owner, portal) = (server.client(&user), server.anonymous());
    let get = |passphrase| portal.get(Request::get("u").passphrase(passphrase));
    owner.put(Request::put("u")).unwrap();
    get(PASSPHRASE).unwrap();

    owner.ask(Request::change_passphrase("u", "new phrase")).unwrap();
    get(PASSPHRASE).refused();
    get("new phrase").unwrap();
    owner.ask(Request::destroy("u")).unwrap();
    get("new phrase").refused();
    owner.put(Request::put("u")).unwrap();
    get(PASSPHRASE).unwrap();
    site.trust.revoke(&site.ca, &[&user]);
    eventually("the revocation holds", || get(PASSPHRASE).is_err());
}

#[test]
fn no_two_uploads_share_a_key() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let owner = server.caller("owner");
    let key_of_a_new_upload = |_| {
        owner.put(Request::put("u")).unwrap();
        owner.get(Request::get("u")).unwrap().chain()[1]
            .public_key()
            .unwrap()
            .public_key_to_der()
            .unwrap()
    };
    assert_eq!((0..6).map(key_of_a_new_upload).collect::<std::collections::HashSet<_>>().len(), 6);
}

#[test]
fn a_source_over_its_connection_limit_is_told_so_and_others_are_served() {
    only_procura!("has no such limit");
    let site = Site::new();
    let server = site.serve(&format!("{OPEN}max_connections_per_source 2\n"));
    let held = [(); 2].map(|()| server.anonymous().connect().unwrap());
    server.anonymous().get(Request::get("u")).refused_for("max_connections_per_source");
    server.anonymous().from(ELSEWHERE).get(Request::get("u")).refused_for("No credentials exist");
    drop(held);
    eventually("there is room again", || server.anonymous().ask(Request::trust_roots()).is_ok());
}

#[test]
fn idle_connections_give_way_to_a_caller() {
    only_procura!("has no such limit");
    let site = Site::new();
    let server = site.serve(&format!("{OPEN}max_connections 4\n"));
    let mut idle: Vec<_> = (0..4).map(|_| server.anonymous().connect().unwrap()).collect();
    server.caller("owner").put(Request::put("u")).unwrap();
    idle[0].reply().refused_for("sat idle");
}

#[test]
fn only_so_many_connections_may_hold_a_large_message() {
    only_procura!("has no such limit");
    let site = Site::new();
    let server = site.serve(&format!("{OPEN}max_large_messages 1\n"));
    let large = || Request::trust_roots().with("PADDING", "x".repeat(100_000));
    let hoarder = process::poll(process::DEADLINE, || {
        let mut hoarder = server.anonymous().connect().unwrap();
        hoarder.send("x".repeat(90_000)).ok()?;
        let refused =
            format!("{:?}", server.anonymous().ask(large())).contains("max_large_messages");
        refused.then_some(hoarder)
    })
    .unwrap();
    server.anonymous().ask(Request::trust_roots()).unwrap();
    drop(hoarder);
    eventually("there is room again", || server.anonymous().ask(large()).is_ok());
}

#[test]
fn core_dumps_are_off() {
    only_procura!("leaves them as they are");
    let site = Site::new();
    let server = site.serve(OPEN);
    let limits = std::fs::read_to_string(format!("/proc/{}/limits", server.pid())).unwrap();
    let core = limits.lines().find(|line| line.starts_with("Max core file size")).unwrap();
    assert_eq!(core.split_whitespace().skip(4).take(2).collect::<Vec<_>>(), ["0", "0"]);
}

#[test]
fn one_callers_bad_signature_breaks_nobody_elses_connection() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let forger = server.client(&Site::new().user("owner"));
    // Connections are dealt to the threads in turn, so these meet on every one.
    let threads = std::thread::available_parallelism().unwrap().get();
    let waiting: Vec<_> = (0..threads).map(|_| server.anonymous().handshake().unwrap()).collect();
    for _ in 0..threads {
        assert!(forger.ask(Request::info("u")).is_err());
    }
    for mut connection in waiting {
        connection.send("0").unwrap();
        connection
            .exchange(Request::get("u").bytes())
            .refused_with("No credentials exist for username \"u\".");
    }
}
