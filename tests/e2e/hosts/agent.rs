//! `procura agent` itself.

use std::fs;
use std::io::{self, BufRead, BufReader, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::sync::mpsc::{self, Receiver};

use nix::sys::signal::Signal;

use super::*;
use crate::support::peers::{Account, require};
use crate::support::process::{Background, run};

/// Configures an agent for `server`, which keeps `u`'s proxy in `proxy.pem`.
fn agent(server: &Server, more: &str) -> Command {
    let port = server.https().port;
    let config = format!(
        "server https://localhost:{port}\nstate_dir state\nheartbeat_interval 1\nproxy proxy.pem u\n{more}"
    );
    server.site.write("agent.config", config);
    let mut command = server.site.command("procura");
    command.args(["agent", "-c", "agent.config"]);
    command
}

/// Returns the host's id.
fn enrol(server: &Server, flags: &str) -> String {
    let secret = token(server.site, flags);
    let output = run(agent(server, "").args(["--enrol", "--token-file", "-"]), &secret).succeeds();
    output.lines().last().unwrap().into()
}

fn proxy(site: &Site) -> Option<Vec<u8>> {
    fs::read(site.path("proxy.pem")).ok()
}

#[track_caller]
fn await_proxy(site: &Site) {
    eventually("there is a proxy", || proxy(site).is_some());
}

#[track_caller]
fn await_new_proxy(site: &Site) {
    let old = proxy(site);
    eventually("there is a new proxy", || proxy(site).is_some_and(|new| Some(new) != old));
}

#[test]
fn it_keeps_a_proxy_fresh_through_a_restart_and_deletes_it_once_revoked() {
    only_procura!("has no hosts");
    require!(C);
    let site = Site::new();
    let server = site.serve(&config(""));
    let owner = site.user("owner");
    let init = "myproxy-init -l u -n -x -Z AGENT:workers/*";
    Account::of(&server, &owner).shell(init, "").succeeds();
    let secret = token(&site, "workers");
    site.write("token", &secret);
    let port = server.https().port;
    let mut running =
        Background::start(&mut agent(&server, "token_file token\nproxy_lifetime 4\n"));
    await_proxy(&site);
    Credential::from_pem(&proxy(&site).unwrap(), "").assert_proxy_of(&owner, &site.ca);
    for file in ["proxy.pem", "state/identity.json"] {
        assert_eq!(fs::metadata(site.path(file)).unwrap().permissions().mode() & 0o777, 0o600);
    }
    await_new_proxy(&site);
    run(&mut agent(&server, ""), "").fails_with("another agent uses it");

    server.stop();
    eventually("it notices", || running.output().contains("cannot connect"));
    assert!(proxy(&site).is_some());
    let _server = site.serve(&config(&format!("https_listen 127.0.0.1:{port}\n")));
    await_new_proxy(&site);
    let id = admin_json(&site, "agent list")[0]["id"].as_str().unwrap().to_owned();
    assert_eq!(shown(&site, &id)["facts"][0]["data"]["os"], "Linux");
    site.admin(&format!("agent revoke {id}")).succeeds();
    assert_eq!(running.wait().code(), Some(3));
    assert!(proxy(&site).is_none() && !running.output().contains(secret.trim()));
}

#[test]
fn enrolling_again_succeeds_only_while_the_server_still_takes_the_host() {
    only_procura!("has no hosts");
    let site = Site::new();
    let server = site.serve(&config(""));
    let id = enrol(&server, "workers");
    let again = || run(agent(&server, "").arg("--enrol"), "");
    assert_eq!(again().succeeds().trim(), id);
    site.admin(&format!("agent revoke {id}")).succeeds();
    again().fails_with("remove identity.json");
}

#[test]
fn it_waits_for_approval_and_obeys_orders_across_its_own_restart() {
    only_procura!("has no hosts");
    let site = Site::new();
    let server = site.serve(&config(""));
    server.caller("owner").put(for_workers("u")).unwrap();
    let id = enrol(&server, "workers --needs-approval --allow-orders");
    site.admin(&format!("agent approve {id}")).succeeds();
    let running = Background::start(&mut agent(&server, ""));
    await_proxy(&site);
    let order = |what: &str, outcome: &str| {
        site.admin(&format!("agent order {id} {what}")).succeeds();
        eventually("it reports", || shown(&site, &id)["order"]["status"] == outcome);
    };
    let first = proxy(&site);
    order("renew", "done");
    assert_ne!(proxy(&site), first);
    order("drop", "done");
    assert!(running.stop(Signal::SIGTERM).success());

    let stopped = now();
    let _running = Background::start(&mut agent(&server, ""));
    let has_had_a_turn = || shown(&site, &id)["last_seen"].as_i64().unwrap() >= stopped + 2;
    eventually("it has had a whole turn", has_had_a_turn);
    assert_eq!(proxy(&site), None);
    order("renew", "done");
    site.admin("lock -l u").succeeds();
    order("renew", "failed");
    assert!(shown(&site, &id)["order"]["output"].as_str().unwrap().contains("locked"));
    assert!(proxy(&site).is_some());
}

#[test]
fn it_renews_its_keys_and_recovers_from_what_an_admin_does_to_them() {
    only_procura!("has no hosts");
    let site = Site::new();
    let server = site.serve(&config("agent_registration_lifetime 4\n"));
    let id = enrol(&server, "workers");
    let key = || shown(&site, &id)["public_key"].clone();
    let first = key();
    let running = Background::start(&mut agent(&server, ""));
    eventually("it has renewed", || key() != first);
    assert!(running.stop(Signal::SIGTERM).success());
    server.stop();

    let server = site.serve(&config(""));
    server.caller("owner").put(for_workers("u")).unwrap();
    for task in ["expire", "reset-key", "remove"] {
        site.admin(&format!("agent {task} {id}")).succeeds();
        let _running = Background::start(&mut agent(&server, ""));
        await_proxy(&site);
        fs::remove_file(site.path("proxy.pem")).unwrap();
    }
}

#[test]
fn a_host_that_is_removed_and_cannot_enrol_again_deletes_its_proxies() {
    only_procura!("has no hosts");
    let site = Site::new();
    let server = site.serve(&config(""));
    server.caller("owner").put(for_workers("u")).unwrap();
    let id = enrol(&server, "workers --uses 1");
    let _running = Background::start(&mut agent(&server, ""));
    await_proxy(&site);
    site.admin(&format!("agent remove {id}")).succeeds();
    eventually("the proxy is gone", || proxy(&site).is_none());
}

#[test]
fn a_slip_in_its_config_neither_shows_the_token_nor_loses_the_keys() {
    only_procura!("has no hosts");
    let site = Site::new();
    let server = site.serve(&config(""));
    let secret = token(&site, "workers");
    let said = run(&mut agent(&server, &format!("token_file {secret}")), "").exits_with(1);
    assert!(said.contains("not the token") && !said.contains(secret.trim()), "{said}");
    run(&mut agent(&server, "proxy state/identity.json u"), "").fails_with("own keys");
}

#[test]
fn it_names_what_is_wrong_and_tells_an_untrusted_server_nothing() {
    only_procura!("has no hosts");
    let site = Site::new();
    let server = site.serve(&config("agent_simple_registration true\n"));
    let secret = token(&site, "workers");
    let attempt = |more: &str, token: &str| {
        run(agent(&server, more).args(["--enrol", "--token-file", "-"]), token)
    };
    run(&mut agent(&server, ""), "").fails_with("--token-file");
    attempt("", "hunter2").fails_with("must hold only the token");
    attempt("server http://localhost\n", &secret)
        .fails_with("agent.config:5: the server must be https");
    let elsewhere = Site::new();
    elsewhere.trust.remove(&elsewhere.ca, "0");
    attempt(&format!("cert_dir {}\n", elsewhere.trust.path.display()), &secret)
        .fails_with("is not trusted");
    assert_eq!(site.admin("audit --command REGISTER").succeeds(), "");
    attempt(&format!("server https://127.0.0.1:{}\n", server.https().port), &secret)
        .fails_with("its own state_dir");
    attempt("", &worker::text(worker::random())).fails_with("does not take the token");
    attempt("", &secret).succeeds();
    fs::set_permissions(site.path("state/identity.json"), fs::Permissions::from_mode(0o644))
        .unwrap();
    attempt("", "").fails_with("must be 0600");
}

/// Returns its port and the heads of its requests. It connects only to `target`, and answers
/// its first request with what the server would say to a revoked host.
fn http_proxy(target: u16) -> (u16, Receiver<String>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (port, (report, heads)) = (listener.local_addr().unwrap().port(), mpsc::channel());
    let pipe = |mut from: TcpStream, mut to: TcpStream| {
        std::thread::spawn(move || (io::copy(&mut from, &mut to), to.shutdown(Shutdown::Both)))
    };
    std::thread::spawn(move || {
        for (number, mut client) in listener.incoming().flatten().take(2).enumerate() {
            let lines = BufReader::new(&client).lines().map(Result::unwrap);
            let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
            report.send(head.join("\n")).unwrap();
            if number == 0 {
                let body = r#"{"error":"revoked","message":"the host is revoked"}"#;
                let _ = write!(client, "HTTP/1.1 401 Unauthorized\r\n\r\n{body}");
                continue;
            }
            let server = TcpStream::connect(("127.0.0.1", target)).unwrap();
            client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").unwrap();
            pipe(client.try_clone().unwrap(), server.try_clone().unwrap());
            pipe(server, client);
        }
    });
    (port, heads)
}

#[test]
fn it_goes_through_https_proxy_and_believes_nothing_that_the_proxy_says() {
    only_procura!("has no hosts");
    let site = Site::new();
    let server = site.serve(&config(""));
    server.caller("owner").put(for_workers("u")).unwrap();
    enrol(&server, "workers");
    let target = server.https().port;
    let (port, heads) = http_proxy(target);
    let mut command = agent(&server, "");
    command.env("HTTPS_PROXY", format!("http://user:p%40ss@127.0.0.1:{port}"));
    let running = Background::start(&mut command);
    await_proxy(&site);
    let output = running.output();
    assert!(output.contains("401 Unauthorized") && !output.contains("p%40ss"), "{output}");
    let head = heads.try_iter().nth(1).unwrap();
    assert!(head.starts_with(&format!("CONNECT localhost:{target} ")), "{head}");
    assert!(head.contains("Proxy-Authorization: Basic dXNlcjpwQHNz"), "{head}");
    drop(running);

    // The proxy has stopped listening.
    fs::remove_file(site.path("proxy.pem")).unwrap();
    let _running = Background::start(command.env("NO_PROXY", "example.org,localhost"));
    await_proxy(&site);
}

#[test]
fn it_has_attributes_from_the_server_or_else_from_the_vo() {
    only_procura!("has no hosts");
    require!(VomsServer);
    process::private_network();
    for server_adds_them in [true, false] {
        let site = Site::new();
        let _vo = voms::Vo::start(&site, "lab");
        let lines = if server_adds_them { voms::directives(&site) } else { String::new() };
        let server = site.serve(&config(&lines));
        server.caller("owner").put(for_workers("u")).unwrap();
        enrol(&server, "workers");
        run(&mut agent(&server, "voms lab:&\n"), "").fails_with("agent.config:5");
        let mut command = agent(&server, "voms lab:/lab/ops/Role=pilot\n");
        let vomses = site.path(if server_adds_them { "none" } else { "vomses" });
        let _running = Background::start(command.env("VOMS_USERCONF", vomses));
        await_proxy(&site);
        let kept = Credential::from_pem(&proxy(&site).unwrap(), "");
        assert_eq!(voms::listed_fqans(&site, &kept)[0], "/lab/ops/Role=pilot");
    }
}
