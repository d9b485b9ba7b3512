//! What each of the eight commands does, and the error texts that scripts match on.

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::support::peers::{IGTF_ROOTS, require};
use crate::support::site::files_under;
use crate::support::wire::Reply;
use crate::support::*;

#[test]
fn get_returns_a_proxy_of_what_was_put() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let owner = site.user("owner");
    server.client(&owner).put(Request::put("u")).unwrap();

    let proxy = server.anonymous().get(Request::get("u")).unwrap();
    proxy.assert_proxy_of(&owner, &site.ca);
}

#[test]
fn put_asks_for_an_rsa_2048_inherit_all_proxy_with_a_new_key_each_time() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let ask = || {
        let (mut connection, _) = server.caller("owner").begin(&Request::put("u")).unwrap();
        connection.certificate_request().unwrap()
    };
    let request = ask();
    let key = request.public_key().unwrap();
    assert_eq!(key.rsa().unwrap().n().num_bits(), 2048);
    assert!(request.verify(&key).unwrap());
    let text = String::from_utf8(request.to_text().unwrap()).unwrap();
    assert!(text.contains("Information: critical"), "{text}");
    assert!(text.contains("Policy Language: Inherit all"), "{text}");
    assert!(!ask().public_key().unwrap().public_eq(&key));
}

#[test]
fn get_needs_the_right_passphrase() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let owner = server.caller("owner");
    owner.put(Request::put("u")).unwrap();

    owner
        .get(Request::get("u").passphrase("not the passphrase"))
        .refused_with("invalid credential passphrase");
    owner.get(Request::get("u").passphrase("")).refused();
}

#[test]
fn get_of_nothing_says_what_was_asked_for() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let client = server.anonymous();
    client.get(Request::get("u")).refused_with(r#"No credentials exist for username "u"."#);
    client
        .get(Request::get("u").named("n"))
        .refused_with(r#"No credentials exist with username "u" and credential name "n"."#);
}

#[test]
fn a_passphrase_needs_six_characters() {
    const TOO_SHORT: &str = "Pass phrase too short.  Must be at least 6 characters long.";
    let site = Site::new();
    let server = site.serve(OPEN);
    let owner = server.caller("owner");
    let put = |passphrase| owner.put(Request::put("u").passphrase(passphrase));
    put("12345").refused_with(TOO_SHORT);
    put("123456").unwrap();
    owner
        .ask(Request::change_passphrase("u", "12345").passphrase("123456"))
        .refused_with(TOO_SHORT);
}

#[test]
fn a_passphrase_may_look_like_a_field() {
    only_procura!("finds fields by searching the whole message");
    let site = Site::new();
    let server = site.serve(OPEN);
    let owner = server.caller("owner");
    let passphrase = "my USERNAME=x CRED_NAME=y";
    owner.put(Request::put("u").passphrase(passphrase)).unwrap();
    owner.get(Request::get("u").passphrase(passphrase)).unwrap();
    owner.get(Request::get("u").passphrase("my ")).refused();
}

#[test]
fn named_credentials_are_separate() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let (first, second) = (site.user("first"), site.user("second"));
    let put = |user, name| server.client(user).put(Request::put("u").named(name));
    put(&first, "one").unwrap();
    put(&second, "two").unwrap();

    let get = |name| server.anonymous().get(Request::get("u").named(name));
    get("one").unwrap().assert_proxy_of(&first, &site.ca);
    get("two").unwrap().assert_proxy_of(&second, &site.ca);
    server.anonymous().get(Request::get("u")).refused();
}

#[test]
fn a_username_with_a_hyphen_is_not_a_named_credential() {
    only_procura!("joins both names into one file name");
    let site = Site::new();
    let server = site.serve(OPEN);
    let owner = server.caller("owner");
    owner.put(Request::put("a").named("b")).unwrap();

    owner.get(Request::get("a-b")).refused_with(r#"No credentials exist for username "a-b"."#);
    server.caller("other").put(Request::put("a-b")).unwrap();
}

#[test]
fn only_the_owner_may_replace_a_credential() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let (old, new) = (site.user("owner"), site.user("owner"));
    let other = site.user("other");
    server.client(&old).put(Request::put("u")).unwrap();
    server.client(&new).put(Request::put("u")).unwrap();

    let intruder = server.client(&other);
    intruder.put(Request::put("u")).refused_for("not owned");
    intruder.store(Request::store("u"), &other.pem(PASSPHRASE)).refused_for("not owned");
    let proxy = intruder.get(Request::get("u")).unwrap();
    proxy.assert_proxy_of(&new, &site.ca);
}

#[test]
fn the_owner_is_the_uploader_and_not_the_certificate_holder() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let (portal, user) = (server.caller("portal"), site.user("user"));
    portal.put_from(Request::put("u"), &user).unwrap();

    let info = portal.ask(Request::info("u")).unwrap();
    assert_eq!(info.field("CRED_OWNER"), dn("portal"));
    server.client(&user).ask(Request::destroy("u")).refused();
}

#[test]
fn info_returns_times_and_policies_exactly_with_the_unnamed_credential_first() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let user = site.user("owner");
    let owner = server.client(&user);
    let policies = [
        ("RETRIEVER", r"*/CN=portal|*/CN=(a|b)\.\*"),
        ("RENEWER", "/DC=org/DC=example/CN=robot one"),
        ("RETRIEVER_TRUSTED", "*/CN=robot?"),
        ("KEYRETRIEVERS", "*/CN=owner"),
    ];
    let described = |request: Request| {
        let add = |request: Request, (field, value): &(&str, &str)| request.with(field, value);
        policies.iter().fold(request, add).with("CRED_DESC", "a, b")
    };
    for request in [Request::store("u").named("a"), Request::store("u")] {
        owner.store(described(request), &user.pem("")).unwrap();
    }

    let info = owner.ask(Request::info("u")).unwrap();
    assert!(info.all("CRED_NAME").is_empty());
    assert_eq!(info.field("ADDL_CREDS"), "a");
    for prefix in ["CRED", "CRED_a"] {
        assert_eq!(info.field(&format!("{prefix}_OWNER")), dn("owner"));
        assert_eq!(info.field(&format!("{prefix}_DESC")), "a, b");
        assert_eq!(info.number(&format!("{prefix}_START_TIME")), user.starts());
        assert_eq!(info.number(&format!("{prefix}_END_TIME")), user.ends());
        for (field, value) in policies {
            assert_eq!(info.field(&format!("{prefix}_{field}")), value);
        }
    }
}

#[test]
fn info_lists_only_the_callers_own_credentials() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let (owner, other) = (server.caller("owner"), server.caller("other"));
    let nothing = |role| format!(r#"no credentials found for user u, owner "{}""#, dn(role));
    owner.ask(Request::info("u")).refused_with(&nothing("owner"));
    owner.put(Request::put("u")).unwrap();
    other.ask(Request::info("u")).refused_with(&nothing("other"));
    server.anonymous().ask(Request::info("u")).refused();

    other.put(Request::put("u").named("theirs")).unwrap();
    let info = other.ask(Request::info("u")).unwrap();
    assert_eq!(info.field("CRED_NAME"), "theirs");
    assert!(info.all("ADDL_CREDS").is_empty());
}

#[test]
fn destroy_removes_one_credential_for_its_owner_only() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let owner = server.caller("owner");
    owner.put(Request::put("u")).unwrap();
    owner.put(Request::put("u").named("kept")).unwrap();

    let not_owned = format!(r#"Credentials not owned by "{}"."#, dn("other"));
    let destroy = |client: &Client| client.ask(Request::destroy("u"));
    destroy(&server.caller("other")).refused_with(&not_owned);
    destroy(&server.anonymous()).refused();
    destroy(&owner).unwrap();
    destroy(&owner).refused_with("Credentials do not exist.");
    owner.get(Request::get("u")).refused();
    owner.get(Request::get("u").named("kept")).unwrap();
}

#[test]
fn change_passphrase_needs_the_owner_and_the_old_passphrase() {
    const NEW: &str = "a new passphrase";
    let site = Site::new();
    let server = site.serve(OPEN);
    let owner = server.caller("owner");
    owner.put(Request::put("u").lifetime(HOUR)).unwrap();

    let change = Request::change_passphrase("u", NEW);
    server.caller("other").ask(change.clone()).refused();
    owner.ask(change.clone().passphrase("mistaken")).refused();
    owner.ask(change.clone().passphrase("")).refused();
    owner.ask(change).unwrap();

    owner.get(Request::get("u")).refused_with("invalid credential passphrase");
    let proxy = owner.get(Request::get("u").passphrase(NEW)).unwrap();
    proxy.assert_lasts(HOUR);
}

#[test]
fn a_stored_credential_gives_proxies_and_comes_back_as_it_was_sent() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let user = site.user("owner");
    let (owner, pem) = (server.client(&user), user.pem(PASSPHRASE));
    let store = Request::store("u").with("KEYRETRIEVERS", dn("owner"));
    owner.store(store, &pem).unwrap();

    let proxy = server.anonymous().get(Request::get("u")).unwrap();
    proxy.assert_proxy_of(&user, &site.ca);
    assert_eq!(owner.retrieve(Request::retrieve("u")).unwrap(), pem);
    owner
        .retrieve(Request::retrieve("u").passphrase("mistaken"))
        .refused_with("invalid credential passphrase");
}

#[test]
fn the_key_retriever_field_is_also_accepted_as_the_specification_spells_it() {
    only_procura!("knows only KEYRETRIEVERS");
    let site = Site::new();
    let server = site.serve(OPEN);
    let owner = server.caller("owner");
    let put = Request::put("u").with("KEYRETRIEVER", dn("owner"));
    owner.put(put).unwrap();
    owner.retrieve(Request::retrieve("u")).unwrap();
}

#[test]
fn trust_roots_come_alone_or_with_the_first_reply_to_get_and_retrieve() {
    let site = Site::new();
    site.trust.revoke(&site.ca, &[]);
    let server = site.serve(&(site.cert_dir_directive() + OPEN));
    let owner = server.caller("owner");
    let put = Request::put("u").with("KEYRETRIEVERS", "*");
    owner.put(put).unwrap();

    let alone = server.anonymous().ask(Request::trust_roots()).unwrap();
    assert_holds_the_trust_directory(&alone, &site);
    for request in [Request::get("u"), Request::retrieve("u")] {
        let reply = owner.ask(request.with("TRUSTED_CERTS", 1)).unwrap();
        assert_holds_the_trust_directory(&reply, &site);
    }
    let unasked = owner.ask(Request::get("u")).unwrap();
    assert!(unasked.all("TRUSTED_CERTS").is_empty());
}

#[test]
fn a_real_trust_directory_is_loaded_and_sent_whole() {
    require!(IgtfRoots);
    let site = Site::new();
    for entry in std::fs::read_dir(IGTF_ROOTS).unwrap() {
        let entry = entry.unwrap();
        std::fs::copy(entry.path(), site.trust.path.join(entry.file_name())).unwrap();
    }
    let server = site.serve(&(site.cert_dir_directive() + OPEN));
    let reply = server.caller("owner").ask(Request::trust_roots()).unwrap();
    assert_holds_the_trust_directory(&reply, &site);
}

#[test]
fn trust_roots_are_not_sent_unless_cert_dir_is_set() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let owner = server.caller("owner");
    owner.put(Request::put("u")).unwrap();
    let get = Request::get("u").with("TRUSTED_CERTS", 1);
    assert!(owner.ask(get).unwrap().all("TRUSTED_CERTS").is_empty());
}

#[track_caller]
fn assert_holds_the_trust_directory(reply: &Reply, site: &Site) {
    let names = reply.field("TRUSTED_CERTS").split(',');
    let data = reply.0.iter().filter(|(f, _)| f.starts_with("FILEDATA_"));
    let sent = names.zip(data).map(|(name, (field, base64))| {
        assert_eq!(*field, format!("FILEDATA_{name}"), "out of order");
        let contents = BASE64_STANDARD.decode(base64).unwrap();
        (site.trust.path.join(name), contents)
    });
    let sent: std::collections::BTreeMap<_, _> = sent.collect();
    let files = files_under(&site.trust.path);
    assert!(sent.keys().eq(files.keys()), "sent {:?}", sent.keys());
    assert!(sent == files, "a file's contents differ");
}

#[test]
fn info_with_a_name_lists_that_credential_alone() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let owner = server.caller("owner");
    for request in [Request::put("u"), Request::put("u").named("a"), Request::put("u").named("b")] {
        owner.put(request).unwrap();
    }
    let reply = owner.ask(Request::info("u").named("b")).unwrap();
    assert_eq!((reply.field("CRED_NAME"), reply.all("ADDL_CREDS").len()), ("b", 0));
    owner.ask(Request::info("u").named("c")).refused_for("no credentials found");
}
