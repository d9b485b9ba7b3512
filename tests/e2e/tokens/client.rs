//! `procura logon --token` and `--issuer`, and the library under them.

use std::process::Command;

use procura::client::{AccessToken, Client, Error};

use super::*;
use crate::support::peers::Account;
use crate::support::process::{Background, run};

fn logon(account: &Account, server: &Server, flags: &str) -> Command {
    let mut command = account.command("procura");
    command.args(["logon", "-s", &format!("https://localhost:{}/", server.https().port)]);
    command.args(flags.split(' ')).env("XDG_RUNTIME_DIR", account.path(""));
    command
}

#[test]
fn a_token_is_found_where_wlcg_says_and_read_again_for_each_renewal() {
    only_procura!("takes no tokens");
    require!(Issuer);
    let site = Site::new();
    let issuer = Issuer::start(&site, "lab", "");
    let server = serve(&site, &issuer, ANY_BEARER);
    store(&server, "u", "TOKEN:lab/robot");
    let (job, token) = (Account::anonymous(&server), issuer.token_with(json!({})));
    let usual = format!("bt_u{}", nix::unistd::geteuid());
    job.write(&usual, &format!("\u{b} {token}\r\n"));
    job.write("other", &issuer.token("ES256"));
    job.write("empty", "\n");
    let with = |variables: &[(&str, &str)]| {
        run(logon(&job, &server, "--token -l u -t 2").envs(variables.to_vec()), "")
    };
    with(&[("BEARER_TOKEN", " "), ("BEARER_TOKEN_FILE", "empty")]).succeeds();
    job.credential("proxy.pem").assert_lasts(2 * HOUR);
    with(&[("BEARER_TOKEN", &token), ("BEARER_TOKEN_FILE", "other")]).succeeds();
    with(&[("BEARER_TOKEN_FILE", "other")]).fails_with("\"TOKEN:lab/ES256\" not authorized");
    with(&[("BEARER_TOKEN_FILE", "absent")]).fails_with("absent");
    with(&[("BEARER_TOKEN", "a\r\nHost: b")]).fails_with("BEARER_TOKEN must hold one token");
    with(&[("BEARER_TOKEN", "opaque")]).fails_with("not a JWT");
    with(&[("MYPROXY_SERVER_DN", "/CN=else")]).fails_with("is not trusted");

    let request =
        Request::put("u").passphrase("").lifetime(4).with("RETRIEVER_TRUSTED", "TOKEN:lab/robot");
    server.caller("owner").put(request).unwrap();
    let keeper = Background::start(&mut logon(&job, &server, "--token -l u --keep-fresh"));
    let count = |words| keeper.output().matches(words).count();
    eventually("it has a proxy", || count("has been received") >= 1);
    job.write(&usual, &issuer.token_with(json!({"exp": 1})));
    eventually("it says why it fails", || count("it has expired") >= 1);
    let before = count("has been received");
    job.write(&usual, &token);
    eventually("it recovers", || count("has been received") > before);
    assert!(!keeper.output().contains(&token));
}

#[test]
fn a_person_with_no_certificate_signs_in_once_and_gets_one() {
    only_procura!("takes no tokens");
    require!(Issuer);
    let site = Site::new();
    let issuer = Issuer::start(&site, "lab", "");
    let server = serve(&site, &issuer, &(online_ca(&site) + ANY_BEARER));
    let person = Account::anonymous(&server);
    let flags = format!("--issuer {} --client-id terminal --audience {AUDIENCE}", issuer.url);
    run(&mut logon(&person, &server, &flags), "").fails_with("is not trusted");
    let start = |more: &str| {
        Background::start(
            logon(&person, &server, &(flags.clone() + more)).env("SSL_CERT_FILE", &issuer.ca_file),
        )
    };
    let (mut declined, mut named, mut client) = (start(""), start(""), start(" -t 3 --from-ca"));
    issuer.answer(&declined, "person", &["-d", "abort=yes"]);
    issuer.answer(&named, "person", &[]);
    issuer.answer(&client, "person", &[]);
    assert!(
        client.wait().success() && client.output().contains("Your code is"),
        "{}",
        client.output()
    );
    assert!(
        !declined.wait().success() && declined.output().contains("access_denied"),
        "{}",
        declined.output()
    );
    assert!(
        !named.wait().success() && named.output().contains("with --from-ca"),
        "{}",
        named.output()
    );
    person.credential("proxy.pem").assert_lasts(3 * HOUR);
    assert!(person.shell("procura inspect", "").succeeds().contains(&dn("person")));

    let request =
        Request::put("u").passphrase("").lifetime(4).with("RETRIEVER_TRUSTED", "TOKEN:lab/person");
    server.caller("owner").put(request).unwrap();
    let keeper = start(" -l u --keep-fresh");
    issuer.answer(&keeper, "person", &[]);
    eventually("it has a proxy", || keeper.output().contains("has been received"));
    eventually("it renews", || keeper.output().matches("has been received").count() >= 3);
    assert_eq!(keeper.output().matches("Your code is").count(), 1);
}

#[tokio::test]
async fn the_library_draws_and_is_certified_with_a_token() {
    only_procura!("takes no tokens");
    require!(Issuer);
    let site = Site::new();
    let issuer = Issuer::start(&site, "lab", "");
    let server = serve(&site, &issuer, &(online_ca(&site) + ANY_BEARER));
    store(&server, "u", "GROUP:lab/lab");
    let text = issuer.token_with(json!({"sub": "person", "wlcg.groups": ["/lab"]}));
    let token = AccessToken::new(text.as_str()).unwrap();
    let servers = format!("127.0.0.1:1,localhost:{}", server.https().port);
    let client = Client::builder(servers).trust_directory(&site.trust.path).build().unwrap();
    let get = client.get("u").token(&token);
    assert!(!format!("{get:?}").contains(&text));
    assert_eq!(get.send().await.unwrap().identity(), dn("owner"));
    assert_eq!(client.certificate(&token).send().await.unwrap().identity(), dn("person"));
    assert!(matches!(client.get("v").token(&token).send().await, Err(Error::Refused(_))));
}

#[test]
fn the_guide_for_a_ci_job_serves_the_branch_that_it_names() {
    only_procura!("takes no tokens");
    require!(Issuer);
    let site = Site::new();
    let issuer = Issuer::start(&site, "lab", "");
    let own_issuer = format!("{} {}", issuer.url, issuer.ca_file.display());
    let guide = include_str!("../../../docs/guide/ci-job.md");
    let guide = guide.replace("https://gitlab.example.org", &own_issuer);
    let indented = |after: &str| -> String {
        let lines =
            guide.split_once(after).unwrap().1.lines().skip_while(|it| !it.starts_with("    "));
        let lines = lines.map_while(|line| line.strip_prefix("    "));
        lines.map(|line| format!("{}\n", line.trim_start_matches("- "))).collect()
    };
    let server = site.serve(&format!("{OPEN}{HTTPS}{}", indented("trusts GitLab")));
    let follow = |account: &Account, after, address: &str, token: &str| {
        let script = indented(after).replace("myproxy.example.org", address);
        run(account.command("sh").args(["-ec", &script]).env("BEARER_TOKEN", token), "")
    };
    let owner = Account::of(&server, &site.user("owner"));
    follow(&owner, "You store", &server.address.to_string(), "").succeeds();

    let job = |branch| {
        let subject = format!("project_path:lab/analysis:ref_type:branch:ref:{branch}");
        let (token, port) = (issuer.token_with(json!({"sub": subject})), server.https().port);
        follow(&Account::anonymous(&server), "script:", &format!("localhost:{port}"), &token)
    };
    assert!(job("main").succeeds().contains(&dn("owner")));
    job("main-2").fails_with("ref:main-2\" not authorized");
}
