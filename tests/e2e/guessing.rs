//! Guessers, and the honest callers who share a server with them.

use std::net::Ipv4Addr;

use crate::support::peers::require;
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
fn a_decoy_under_each_guess_buys_no_more_guesses() {
    only_procura!("does not throttle");
    let site = Site::new();
    let config = format!("{OPEN}max_wrong_passphrases 3\ncheck_multiple_credentials true\n");
    let (server, owner) = (site.serve(&config), site.user("owner"));
    server.client(&owner).put(Request::put("u")).unwrap();
    let stolen = owner.proxy(Proxy::Limited);
    let opens_the_real_one = |thief: Client, guess: &str| {
        thief.store(Request::store("u").named("decoy"), &stolen.pem(guess)).unwrap();
        let anonymous = thief.without_certificate();
        let drawn = anonymous.get(Request::get("u").passphrase(guess)).unwrap();
        !drawn.chain().contains(&stolen.cert)
    };
    for guess in ["guess 1", "guess 2", "guess 3", PASSPHRASE] {
        assert!(!opens_the_real_one(server.client(&stolen), guess), "{guess}");
    }
    let server = server.restart();
    assert!(!opens_the_real_one(server.client(&stolen), PASSPHRASE));
    server.anonymous().ask(Request::retrieve("u")).refused();
    assert!(opens_the_real_one(server.client(&stolen).from(ELSEWHERE), PASSPHRASE));
}

#[test]
fn every_way_that_pam_fails_a_password_is_a_guess() {
    only_procura!("does not throttle");
    require!(Pam);
    let site = Site::new();
    let config =
        pam::directives(&site, "required") + "max_wrong_passphrases 2\ncallout_timeout 2\n";
    let auth = site.path("auth");
    let exec = format!("pam_exec.so quiet quiet_log expose_authtok {}", auth.display());
    site.write("pam.d/site", format!("auth required {exec}\naccount required pam_permit.so\n"));
    let server = site.serve(&(crate::online_ca::authority(&site) + &config));
    let logon = |user| server.anonymous().get(Request::get(user).passphrase(pam::PASSWORD));
    logon("owner").unwrap();
    for (user, words) in [("owner", "invalid password"), ("stuck", "PAM did not answer")] {
        for _ in 0..2 {
            guess(&server.anonymous(), Request::get(user)).refused_for(words);
        }
        logon(user).refused_for("too many wrong passphrases");
    }
}

#[test]
fn a_source_that_has_used_up_its_guesses_waits_while_another_is_served() {
    only_procura!("does not throttle");
    let site = Site::new();
    let server = site.serve(&format!("{OPEN}max_wrong_passphrases_per_source 1\n"));
    for username in ["u", "v"] {
        server.caller("owner").put(Request::put(username)).unwrap();
        server.anonymous().get(Request::get(username)).unwrap();
    }
    guess(&server.anonymous(), Request::get("u")).refused_with("invalid credential passphrase");
    let mut slowed = server.anonymous().connect().unwrap();
    slowed.send(Request::get("v").passphrase("a wrong guess").bytes()).unwrap();
    for _ in 0..3 {
        guess(&server.anonymous().from(ELSEWHERE), Request::get("nobody")).refused();
        server.caller("owner").from(ELSEWHERE).put(Request::put("w")).unwrap();
        server.anonymous().from(ELSEWHERE).get(Request::get("w")).unwrap();
    }
    assert_eq!(server.log().matches("invalid credential passphrase").count(), 1);
}
