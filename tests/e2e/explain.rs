//! `procura admin explain`, held to what the running server does.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::support::outcome::Failure;
use crate::support::*;

const CONFIG: &str = r#"
accepted_credentials "*/CN=owner" "*/CN=portal"
authorized_retrievers "*/CN=owner" "*/CN=portal" "<anonymous>"
authorized_renewers "*/CN=robot"
default_renewers "none"
authorized_key_retrievers "*/CN=portal"
trusted_retrievers "*/CN=portal" "*/CN=owner"
default_trusted_retrievers "none"
max_proxy_lifetime 5
"#;

struct Party {
    flags: String,
    client: Client,
    answers: bool,
}

fn parties(server: &Server, owner: &Credential) -> Vec<Party> {
    let site = server.site;
    let limited = site.user("portal").proxy(Proxy::Limited);
    let expired = Draft::user(&dn("portal")).valid(-DAY, -HOUR).signed_by(&site.ca);
    site.write("limited.pem", limited.pem(""));
    site.write("expired.pem", expired.pem(""));
    let named = |role: &str| format!("--caller {}", dn(role));
    let robot = |proves: &str| format!("{} --proves {}", named("robot"), dn(proves));
    let all = [
        ("--anonymous".into(), server.anonymous()),
        (named("owner"), server.client(owner)),
        (named("portal"), server.caller("portal")),
        (named("robot"), server.caller("robot")),
        (named("stranger"), server.caller("stranger")),
        (named("portal") + " --limited", server.client(&limited)),
        ("--caller-file limited.pem".into(), server.client(&limited)),
        ("--caller-file expired.pem".into(), server.client(&expired)),
        (robot("owner"), server.caller("robot").proving(owner)),
        (robot("other"), server.caller("robot").proving(&site.user("other"))),
    ];
    all.map(|(flags, client)| Party { answers: flags.contains("--proves"), flags, client }).into()
}

/// Makes the request with the proof that explain asked for, and says how both ended.
fn compare(site: &Site, party: &Party, command: &str, user: &str) -> String {
    let case = format!("explain {command} -l {user} {} --json", party.flags);
    let run = site.admin(&case);
    let code = run.code().filter(|code| *code == 0).unwrap_or(3);
    let said: Value = serde_json::from_str(&run.exits_with(code)).unwrap();
    assert_eq!(said["allowed"], code == 0, "{case}");
    let needs_none = party.answers || (code == 0 && said["proof"].is_null());
    let proof = |request: Request| if needs_none { request.passphrase("") } else { request };
    let client = &party.client;
    let outcome = match command {
        "get" => client.get(proof(Request::get(user))).map(|got| {
            got.assert_lasts(said["lifetime"].as_i64().unwrap_or_else(|| panic!("{case}: {said}")));
            if said["issues"] != "certificate" {
                let is_limited = matches!(got.proxy_kind(), Proxy::Limited);
                assert_eq!(is_limited, said["issues"] == "limited proxy", "{case}");
            }
        }),
        "retrieve" => client.retrieve(proof(Request::retrieve(user))).map(drop),
        "store" => client.ask(Request::store(user)).map(drop),
        "info" => client.ask(Request::info(user)).map(drop),
        "change-pass" => client.ask(Request::change_passphrase(user, PASSPHRASE)).map(drop),
        "destroy" => client.ask(Request::destroy(user)).map(drop),
        _ => client.ask(Request::trust_roots()).map(drop),
    };
    match (outcome, said["refusal"].as_str()) {
        (Ok(()), None) => {
            assert_ne!(said["proof"], "challenge", "{case}");
            format!("allowed, owing {}", said["proof"])
        }
        (Err(Failure::Challenged(_)), None) if said["proof"] == "challenge" => "challenged".into(),
        (Err(Failure::Error(lines)), Some(refusal)) if lines.join("\n").contains(refusal) => {
            said["decided_by"].as_str().unwrap().into()
        }
        (outcome, _) => panic!("{case} said {said:#}, but the server: {outcome:?}"),
    }
}

fn fill(server: &Server, owner: &Credential) {
    let store = |request, passphrase| {
        server.client(owner).store(request, &owner.pem(passphrase)).unwrap();
    };
    let trusting = |user| Request::store(user).with("RETRIEVER_TRUSTED", "*");
    store(Request::store("plain").lifetime(2 * HOUR), PASSPHRASE);
    store(Request::store("narrow").with("RETRIEVER", "*/CN=owner"), PASSPHRASE);
    store(Request::store("renewable").with("RENEWER", "*"), "");
    store(trusting("trusting"), "");
    store(trusting("locked"), "");
    store(trusting("several").named("second"), "");
    server.site.admin("lock -l locked").succeeds();
}

#[test]
fn its_verdict_is_the_servers() {
    only_procura!("has no explain");
    let site = Site::new();
    let server = site.serve(CONFIG);
    let owner = site.user("owner");
    fill(&server, &owner);
    let all = ["plain", "narrow", "renewable", "trusting", "locked", "absent"];
    let table: [(&str, &[&str]); 7] = [
        ("get", &all),
        ("retrieve", &["trusting", "absent"]),
        ("store", &["plain", "absent"]),
        ("info", &["plain"]),
        ("change-pass", &["plain", "trusting"]),
        ("trust-roots", &["absent"]),
        ("destroy", &["narrow"]),
    ];
    let (parties, mut endings) = (parties(&server, &owner), BTreeSet::new());
    for (command, users) in table {
        for (user, party) in users.iter().flat_map(|user| parties.iter().map(move |p| (user, p))) {
            endings.insert(compare(&site, party, command, user));
        }
    }
    for ending in [
        "allowed, owing null",
        "allowed, owing \"passphrase\"",
        "challenged",
        "the challenge",
        "allow_self_authorization",
        "ownership",
        "the credential's lock",
        "the caller's limited proxy",
        "server's authorized_key_retrievers policy",
        "server's accepted_credentials policy",
        "verification of the caller's certificate",
    ] {
        assert!(endings.contains(ending), "no case ended with {ending}: {endings:#?}");
    }
}

#[test]
fn it_follows_a_get_to_named_credentials_and_to_the_online_ca() {
    only_procura!("has no explain");
    let site = Site::new();
    let config = crate::online_ca::authority(&site) + "check_multiple_credentials true\n";
    let server = site.serve(&config);
    let owner = site.user("owner");
    fill(&server, &owner);
    let mut endings = BTreeSet::new();
    for party in parties(&server, &owner) {
        endings.extend(["several", "owner", "unmapped"].map(|u| compare(&site, &party, "get", u)));
    }
    for ending in ["allowed, owing null", "challenged", "the online CA's map"] {
        assert!(endings.contains(ending), "no case ended with {ending}: {endings:#?}");
    }
}

#[test]
fn it_shows_each_rule_and_the_credentials_state_with_no_server() {
    only_procura!("has no explain");
    let site = Site::new();
    let server = site.serve(CONFIG);
    let owner = site.user("owner");
    fill(&server, &owner);
    server.stop();
    let before = site.store_files();
    let explain = |rest: &str| {
        site.admin(&format!("-c server.config explain get --caller {} {rest}", dn("portal")))
    };

    let said: Value = serde_json::from_str(&explain("-l narrow --json").exits_with(3)).unwrap();
    let rules = said["rules"].as_array().unwrap().iter();
    let rules: Vec<_> = rules.map(|asked| json!([asked["rule"], asked["matched"]])).collect();
    let expected = [
        json!(["server's authorized_retrievers policy", "*/CN=portal"]),
        json!(["credential's authorized_retrievers policy", null]),
        json!(["server's authorized_renewers policy", null]),
    ];
    assert_eq!(rules, expected);
    let text = explain("-l plain -t 1:30").succeeds();
    assert!(text.ends_with("owed: passphrase\nIssues: a proxy for 1:30:00\n"), "{text}");

    site.trust.revoke(&site.ca, &[&owner]);
    let text = explain("-l locked").exits_with(3);
    assert!(text.contains("  locked: ") && text.contains("was revoked"), "{text}");
    explain("-l plain").fails_with("Refused by: the stored chain");
    site.admin("explain get --caller CN=portal").fails_with("it must begin /NAME=");
    assert!(site.store_files() == before);
}

#[test]
fn a_service_must_be_named_by_the_server_and_by_the_credential() {
    only_procura!("has no explain");
    let site = Site::new();
    let server = site.serve(&format!("{CONFIG}trusted_retrievers \"TPM:*\"\n"));
    let granted = Request::put("u").passphrase("").with("RETRIEVER_TRUSTED", "TPM:a|AGENT:t/*");
    server.caller("owner").put(granted).unwrap();
    let explain = |command: &str, principal: &str| {
        site.admin(&format!("explain {command} -l u --service {principal}"))
    };

    let text = explain("get", "TPM:a").succeeds();
    assert!(text.starts_with("Caller: TPM:a\n") && text.contains("Issues: a proxy"), "{text}");
    explain("get", "TPM:b").fails_with("Refused by: credential's trusted_retrievers");
    explain("get", "AGENT:t/1").fails_with("Refused by: server's trusted_retrievers");
    for command in ["retrieve", "put", "destroy", "change-pass"] {
        explain(command, "TPM:a").exits_with(3);
    }
    explain("get", "TPM:").fails_with("write PORTAL:NAME, AGENT:TAG/ID, TPM:ID or TOKEN:");
}
