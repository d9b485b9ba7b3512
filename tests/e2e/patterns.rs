//! The pattern dialect and the spelling of names, as they reach a caller.

use crate::support::*;

/// Whether a credential whose retriever policy is `pattern` goes to the holder of `name`.
fn admits(server: &Server, pattern: &str, name: &str) -> bool {
    let owner = server.site.user("owner");
    let store = Request::store("u").with("RETRIEVER", pattern);
    let pem = owner.pem(PASSPHRASE);
    server.client(&owner).store(store, &pem).unwrap();
    let outcome = server.caller(name).get(Request::get("u"));
    let admitted = outcome.is_ok();
    if !admitted {
        outcome.refused_for("credential's authorized_retrievers policy");
    }
    admitted
}

#[test]
fn patterns_are_whole_name_regexes_with_glob_wildcards() {
    let site = Site::new();
    let server = site.serve(OPEN);
    for (pattern, admitted, kept_out) in [
        ("*/CN=robot", "robot", "robot2"),
        ("*/CN=robot?", "robot2", "robot"),
        ("*/CN=a.example", "a.example", "a-example"),
        (r"*/CN=a\.example", "a-example", "a--example"),
        (r"*/CN=ab\*c", "abbbc", "abxc"),
        (r"*/CN=robots\?", "robot", "robotx"),
        ("*/CN=robot[0-9]+", "robot42", "robotx"),
        ("*/CN=robot[[:digit:]]{2}", "robot42", "robot4"),
        ("*/CN=((web|db) (one|two))", "db two", "db three"),
        ("*/CN=portal|*/CN=robot", "robot", "other"),
        ("*/CN=robot", "robot", "Robot"),
    ] {
        assert!(admits(&server, pattern, admitted), "{pattern} {admitted}");
        assert!(!admits(&server, pattern, kept_out), "{pattern} {kept_out}");
    }
    assert!(!admits(&server, "CN=robot", "robot"));
}

#[test]
fn every_alternative_must_match_the_whole_name() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let pattern = format!("{}|{}", dn("portal"), dn("robot"));
    assert!(admits(&server, &pattern, "portal"));
    assert!(!admits(&server, &pattern, "portal2"));
}

#[test]
fn names_print_in_openssls_escaped_form() {
    let site = Site::new();
    let server = site.serve(OPEN);
    for (username, name, printed) in [
        ("accent", "caf\u{e9}", r"caf\xC3\xA9"),
        ("slash", r"host\/a.example", r"host\/a.example"),
        ("plus", "a+b", r"a\+b"),
    ] {
        let owner = server.caller(name);
        owner.put(Request::put(username)).unwrap();
        let info = owner.ask(Request::info(username)).unwrap();
        assert_eq!(info.field("CRED_OWNER"), dn(printed));
    }
}

#[test]
fn the_old_spelling_of_a_slash_matches_unless_it_could_be_another_name() {
    only_procura!("stopped matching it with OpenSSL 3");
    let site = Site::new();
    let server = site.serve(OPEN);
    assert!(admits(&server, "*/CN=host/a.example", r"host\/a.example"));
    let two_parts = dn("group/CN=robot");
    assert!(admits(&server, &two_parts, "group/CN=robot"));
    assert!(!admits(&server, &two_parts, r"group\/CN=robot"));
}

#[test]
fn a_slash_in_a_value_does_not_put_a_name_below_another() {
    let site = Site::new();
    let server = site.serve(OPEN);
    for (pattern, admitted, kept_out) in [
        ("*/OU=Ops/*", "a/OU=Ops/CN=x", r"a/OU=Ops\/Guests/CN=x"),
        (&dn("Users/*"), "Users/CN=x", r"Users\/Guests/CN=x"),
        ("*/OU=[^/]+/CN=x", "a/OU=Ops/CN=x", r"a/OU=Ops\/Guests/CN=x"),
    ] {
        assert!(admits(&server, pattern, admitted), "{pattern} {admitted}");
        assert!(!admits(&server, pattern, kept_out), "{pattern} {kept_out}");
    }
}

#[test]
fn a_match_that_costs_too_much_admits_nobody() {
    only_procura!("has no budget");
    let site = Site::new();
    let server = site.serve(OPEN);
    let (owner, caller) = (site.user("owner"), costly::long_named_proxy(&site.user("other")));
    let get = |pattern: &str| {
        let store = Request::store("u").with("RETRIEVER", pattern);
        server.client(&owner).store(store, &owner.pem(PASSPHRASE)).unwrap();
        server.client(&caller).get(Request::get("u"))
    };
    get("(*1){30}").unwrap();
    // Without its last letter it would match.
    for pattern in [costly::PATTERN, costly::PATTERN.trim_end_matches('x')] {
        get(pattern).refused_for("credential's authorized_retrievers policy");
    }
}
