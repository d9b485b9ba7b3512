//! What one request leaves in the server, and must not pass to the next.

use crate::support::*;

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
