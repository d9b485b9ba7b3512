//! Each list in the config, with a caller that it lets in and one that it keeps out.

use crate::support::*;

/// A list that guards the release of a credential, and a request that only it can grant.
struct Rule {
    server_wide: &'static str,
    default: &'static str,
    /// The field in which an owner overrides the default.
    field: &'static str,
    /// Other lists that this kind of request has to pass.
    also: &'static str,
    passphrase: &'static str,
    attempt: fn(Client, &Credential) -> Outcome<()>,
    /// Whether the error must name the list. A caller who fails as a trusted retriever or a
    /// renewer is then tried as a retriever, and may be told about that instead.
    named_in_error: bool,
}

const RETRIEVERS: Rule = Rule {
    server_wide: "authorized_retrievers",
    default: "default_retrievers",
    field: "RETRIEVER",
    also: "",
    passphrase: PASSPHRASE,
    attempt: |client, _| client.get(Request::get("u")).map(drop),
    named_in_error: true,
};

const KEY_RETRIEVERS: Rule = Rule {
    server_wide: "authorized_key_retrievers",
    default: "default_key_retrievers",
    field: "KEYRETRIEVERS",
    also: r#"authorized_retrievers "*""#,
    passphrase: PASSPHRASE,
    attempt: |client, _| client.retrieve(Request::retrieve("u")).map(drop),
    named_in_error: true,
};

const TRUSTED_RETRIEVERS: Rule = Rule {
    server_wide: "trusted_retrievers",
    default: "default_trusted_retrievers",
    field: "RETRIEVER_TRUSTED",
    also: r#"authorized_retrievers "*""#,
    passphrase: "",
    attempt: |client, _| get_without_passphrase(&client),
    named_in_error: false,
};

const RENEWERS: Rule = Rule {
    server_wide: "authorized_renewers",
    default: "default_renewers",
    field: "RENEWER",
    also: "",
    passphrase: "",
    attempt: |client, owner| get_without_passphrase(&client.proving(owner)),
    named_in_error: false,
};

impl Rule {
    /// Stores a credential under these patterns, and expects only `admitted` of the two callers
    /// `portal` and `robot` to get it. `whose` is the level that must turn the others away.
    fn check(&self, [server_wide, default, own]: [Option<&str>; 3], admitted: &str, whose: &str) {
        let mut config = format!("accepted_credentials \"*\"\n{}\n", self.also);
        for (directive, pattern) in [(self.server_wide, server_wide), (self.default, default)] {
            if let Some(pattern) = pattern {
                config += &format!("{directive} \"{pattern}\"\n");
            }
        }
        let site = Site::new();
        let server = site.serve(&config);
        let owner = site.user("owner");
        let mut store = Request::store("u");
        if let Some(pattern) = own {
            store = store.with(self.field, pattern);
        }
        let pem = owner.pem(self.passphrase);
        server.client(&owner).store(store, &pem).unwrap();

        for role in ["portal", "robot"] {
            let outcome = (self.attempt)(server.caller(role), &owner);
            if role == admitted {
                outcome.unwrap();
            } else if self.named_in_error {
                let (name, list) = (dn(role), self.server_wide);
                outcome
                    .refused_with(&format!("\"{name}\" not authorized by {whose} {list} policy"));
            } else {
                outcome.refused();
            }
        }
    }
}

const ANY: Option<&str> = Some("*");
const EXAMPLE: Option<&str> = Some("/DC=org/DC=example/*");
const PORTAL: Option<&str> = Some("*/CN=portal");
const ROBOT: Option<&str> = Some("*/CN=robot");

macro_rules! at_every_level {
    ($($module:ident: $rule:expr,)*) => {$(
        mod $module {
            use super::*;

            #[test]
            fn the_server_wide_list_binds_whatever_the_owner_says() {
                $rule.check([PORTAL, ANY, ANY], "portal", "server's");
            }

            #[test]
            fn an_absent_server_wide_list_admits_nobody() {
                $rule.check([None, ANY, ANY], "nobody", "server's");
            }

            #[test]
            fn the_default_applies_when_the_owner_says_nothing() {
                $rule.check([EXAMPLE, PORTAL, None], "portal", "server's default");
            }

            #[test]
            fn the_owners_pattern_replaces_the_default() {
                $rule.check([EXAMPLE, PORTAL, ROBOT], "robot", "credential's");
            }

            #[test]
            fn the_server_wide_list_alone_decides_when_there_is_no_other() {
                $rule.check([ROBOT, None, None], "robot", "server's");
            }
        }
    )*};
}

at_every_level! {
    retrievers: RETRIEVERS,
    key_retrievers: KEY_RETRIEVERS,
    trusted_retrievers: TRUSTED_RETRIEVERS,
    renewers: RENEWERS,
}

fn get_without_passphrase(client: &Client) -> Outcome<()> {
    client.get(Request::get("u").passphrase("")).map(drop)
}

fn put_without_passphrase() -> Request {
    Request::put("u").passphrase("")
}

#[test]
fn accepted_credentials_decides_who_may_upload_and_its_lines_add_up() {
    let site = Site::new();
    let server =
        site.serve("accepted_credentials \"*/CN=first\"\naccepted_credentials \"*/CN=second\"\n");
    server.caller("first").put(Request::put("a")).unwrap();
    server.caller("second").put(Request::put("b")).unwrap();

    let third = site.user("third");
    let client = server.client(&third);
    let put = client.put(Request::put("c"));
    put.refused_for("accepted_credentials");
    let store = client.store(Request::store("c"), &third.pem(PASSPHRASE));
    store.refused_for("accepted_credentials");
}

#[test]
fn nobody_may_upload_without_accepted_credentials() {
    let site = Site::new();
    let server = site.serve("authorized_retrievers \"*\"\n");
    let put = server.caller("owner").put(Request::put("u"));
    put.refused_for("accepted_credentials");
}

#[test]
fn an_upload_needs_a_client_certificate_even_when_everyone_is_accepted() {
    only_procura!("stores it, owned by every anonymous caller");
    let site = Site::new();
    let server = site.serve(OPEN);
    let (client, user) = (server.anonymous(), site.user("owner"));
    client.put_from(Request::put("u"), &user).refused();
    client.store(Request::store("u"), &user.pem("")).refused();
    client.get(Request::get("u")).refused_with(r#"No credentials exist for username "u"."#);
}

#[test]
fn a_caller_without_a_certificate_is_named_anonymous() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let owner = server.caller("owner");
    for (name, pattern) in [("open", "<anonymous>"), ("closed", "/DC=org/*")] {
        let put = Request::put(name).with("RETRIEVER", pattern);
        owner.put(put).unwrap();
    }
    server.anonymous().get(Request::get("open")).unwrap();
    server.anonymous().get(Request::get("closed")).refused_with(
        r#""<anonymous>" not authorized by credential's authorized_retrievers policy"#,
    );
}

#[test]
fn trust_roots_go_only_to_authorized_retrievers() {
    let site = Site::new();
    let config = site.cert_dir_directive() + "authorized_retrievers \"*/CN=portal\"\n";
    let server = site.serve(&config);
    let ask = |role| server.caller(role).ask(Request::trust_roots());
    ask("portal").unwrap();
    ask("robot").refused_for("authorized_retrievers");
}

#[test]
fn a_key_retriever_must_also_be_a_retriever() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let put = Request::put("u").with("KEYRETRIEVERS", "*");
    let put = put.with("RETRIEVER", dn("portal"));
    server.caller("owner").put(put).unwrap();
    let retrieve = |role| server.caller(role).retrieve(Request::retrieve("u"));
    retrieve("portal").unwrap();
    retrieve("robot").refused();
}

#[test]
fn a_trusted_retriever_must_also_be_a_retriever() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let put = put_without_passphrase().with("RETRIEVER_TRUSTED", "*");
    let put = put.with("RETRIEVER", dn("portal"));
    server.caller("owner").put(put).unwrap();
    get_without_passphrase(&server.caller("portal")).unwrap();
    get_without_passphrase(&server.caller("robot")).refused();
}

#[test]
fn a_trusted_retriever_must_have_a_certificate() {
    only_procura!("lets \"*\" match <anonymous> here");
    let site = Site::new();
    let server = site.serve(OPEN);
    let put = put_without_passphrase().with("RETRIEVER_TRUSTED", "*");
    server.caller("owner").put(put).unwrap();
    get_without_passphrase(&server.caller("robot")).unwrap();
    get_without_passphrase(&server.anonymous()).refused();
}

#[test]
fn a_credential_with_a_passphrase_needs_it_even_from_trusted_retrievers_and_renewers() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let owner = site.user("owner");
    let put = Request::put("u").with("RETRIEVER_TRUSTED", "*");
    server.client(&owner).put(put.with("RENEWER", "*")).unwrap();

    let robot = server.caller("robot").proving(&owner);
    get_without_passphrase(&robot).refused();
    robot.get(Request::get("u")).unwrap();
}

#[test]
fn a_credential_without_a_passphrase_is_not_open_to_every_retriever() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let put = put_without_passphrase().with("RETRIEVER_TRUSTED", dn("robot"));
    server.caller("owner").put(put).unwrap();

    get_without_passphrase(&server.caller("robot")).unwrap();
    for client in [server.caller("portal"), server.anonymous()] {
        get_without_passphrase(&client).refused();
        client.get(Request::get("u").passphrase("any guess")).refused();
    }
}

#[test]
fn an_identity_is_its_own_trusted_retriever_only_with_allow_self_authorization() {
    let attempt = |config: &str| {
        let site = Site::new();
        let server = site.serve(config);
        let owner = server.caller("owner");
        let put = put_without_passphrase().with("RETRIEVER_TRUSTED", "*");
        owner.put(put).unwrap();
        get_without_passphrase(&owner)
    };
    attempt(OPEN).refused();
    attempt(&format!("{OPEN}allow_self_authorization true\n")).unwrap();
}

#[test]
fn trusting_every_retriever_without_a_narrower_default_stops_the_start() {
    only_procura!("says so only to syslog");
    let site = Site::new();
    let log = site.fail_to_serve("authorized_retrievers \"*\"\ntrusted_retrievers \"*\"\n");
    assert!(log.contains("unsafe policy"), "{log}");
}

#[test]
fn check_multiple_credentials_finds_the_one_that_the_caller_may_have() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let (first, second) = (site.user("first"), site.user("second"));
    let put = |user, request: Request, retriever| {
        let request = request.with("RETRIEVER", dn(retriever));
        server.client(user).put(request).unwrap();
    };
    put(&first, Request::put("u"), "portal");
    put(&second, Request::put("u").named("extra"), "robot");
    server.caller("robot").get(Request::get("u")).refused();
    server.stop();

    let server = site.serve(&format!("{OPEN}check_multiple_credentials true\n"));
    let get = |role| server.caller(role).get(Request::get("u"));
    get("portal").unwrap().assert_proxy_of(&first, &site.ca);
    get("robot").unwrap().assert_proxy_of(&second, &site.ca);
    get("other").refused();
    let robot = server.caller("robot");
    robot.get(Request::get("u").passphrase("mistaken")).refused();
    robot.get(Request::get("u").named("absent")).refused();
}
