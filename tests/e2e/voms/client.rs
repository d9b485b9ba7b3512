//! Procura's client, library and agent, with no VOMS software at hand.

use std::process::Command;

use serde_json::Value;

use super::{AS_PILOT, PILOT, site_with_vo};
use crate::support::peers::{Account, require};
use crate::support::process::{Background, run};
use crate::support::voms::{self, Vo, directives, listed_fqans};
use crate::support::*;

const LOGON: &str = "logon -l u -S -o out.pem";

fn procura(account: &Account, site: &Site, line: &str) -> Command {
    let mut command = account.command(server::PROCURA);
    command.args(line.split(' ')).env("PATH", "/nonexistent");
    command.env("VOMS_USERCONF", site.path("vomses")).env("X509_VOMS_DIR", site.path("vomsdir"));
    command
}

#[test]
fn init_stores_attributes_and_inspect_shows_them() {
    require!(VomsServer);
    let (site, _vo) = site_with_vo();
    let server = site.serve(OPEN);
    let owner = Account::of(&server, &site.user("owner"));
    let procura = |line: &str| run(&mut procura(&owner, &site, line), PASSPHRASE);
    procura("init -l u -S -m lab:/lab/Role=admin").fails_with("Failed to add VOMS attributes.");
    procura("init -l u -S -m elsewhere").fails_with("no VOMS server is known for elsewhere");
    procura("info -l u").fails_with("no credentials found");

    assert!(
        procura("init -l u -S -m lab").succeeds().contains("VOMS AC in your proxy is shortened")
    );
    procura(&format!("init -l u -S -c 5 -m {PILOT}")).succeeds();
    procura(LOGON).succeeds();
    assert_eq!(listed_fqans(&site, &owner.credential("out.pem")), AS_PILOT);
    let shown = procura("inspect out.pem").succeeds();
    assert!(
        shown.contains("voms:     lab, timeleft ") && !shown.contains("not verified"),
        "{shown}"
    );
    std::fs::remove_dir_all(site.path("vomsdir")).unwrap();
    let report: Value =
        serde_json::from_str(&procura("inspect --json out.pem").succeeds()).unwrap();
    assert_eq!(report["voms"][0]["fqans"][0], "/lab/ops/Role=pilot/Capability=NULL");
    assert!((4 * HOUR..=5 * HOUR).contains(&report["voms"][0]["seconds_left"].as_i64().unwrap()));
    assert!(report["voms_fault"].as_str().unwrap().contains("vomsdir has no such VO"));
}

#[test]
fn logon_takes_the_servers_attributes_or_else_asks_the_vo() {
    only_procura!("trusts only /etc/grid-security when it asks a VO");
    require!(VomsServer);
    let (site, _vo) = site_with_vo();
    for (config, chain_length) in [(directives(&site), 3), (String::new(), 4)] {
        let server = site.serve(&format!("{OPEN}{config}"));
        server.caller("owner").put(Request::put("u")).unwrap();
        let account = Account::anonymous(&server);
        let logon =
            |name| run(&mut procura(&account, &site, &format!("{LOGON} -m {name}")), PASSPHRASE);
        logon(PILOT).succeeds();
        let proxy = account.credential("out.pem");
        assert_eq!(listed_fqans(&site, &proxy), AS_PILOT);
        assert_eq!(proxy.chain().len(), chain_length);

        logon("lab:/lab/Role=admin").fails_with("the VOMS server localhost");
        logon("lab:/lab&x").fails_with("write VO, VO:/vo/group");
        assert_eq!(account.credential("out.pem").cert, proxy.cert);
    }
}

#[test]
fn our_proxies_serve_as_input_to_voms_proxy_init() {
    only_procura!("issues no subjectKeyIdentifier");
    require!(VomsServer);
    let (site, _vo) = site_with_vo();
    let server = site.serve(OPEN);
    server.caller("owner").put(Request::put("u")).unwrap();
    let plain = site.write("plain.pem", server.anonymous().get(Request::get("u")).unwrap().pem(""));
    let mut init = voms::tool(&site, "voms-proxy-init");
    init.args(["-noregen", "-rfc", "-valid", "1:00", "-out", "made.pem", "-voms", PILOT]);
    run(init.env("X509_USER_PROXY", plain), "").succeeds();
    let made = Credential::from_pem(&std::fs::read(site.path("made.pem")).unwrap(), "");
    assert_eq!(listed_fqans(&site, &made), AS_PILOT);
}

#[test]
fn renewal_follows_the_attributes_end() {
    only_procura!("trusts only /etc/grid-security when it asks a VO");
    require!(VomsServer);
    process::private_network();
    let site = Site::new();
    let vo = Vo::start_with(&site, "lab", voms::XML_SERVER.as_ref(), &["--timeout=6"]);
    let server = site.serve(&format!("{OPEN}{}", directives(&site)));
    let trusting = Request::put("u").passphrase("").with("RETRIEVER_TRUSTED", "*/CN=robot");
    server.caller("owner").put(trusting).unwrap();
    let robot = Account::of(&server, &site.user("robot"));
    let fresh = Background::start(&mut procura(
        &robot,
        &site,
        "logon -l u -n -o out.pem -m lab --keep-fresh",
    ));
    eventually("it has been renewed", || fresh.output().matches("has been received").count() >= 2);
    robot.credential("out.pem").assert_lasts(12 * HOUR);

    drop((fresh, vo));
    let waiting = Background::start(&mut procura(
        &robot,
        &site,
        "logon -l u -n -o out.pem -m lab --keep-fresh",
    ));
    eventually("it waits for the VO", || waiting.output().contains("trying again"));
}

#[test]
fn the_library_asks_for_attributes() {
    require!(VomsServer);
    let (site, _vo) = site_with_vo();
    let server = site.serve(OPEN);
    server.caller("owner").put(Request::put("u")).unwrap();
    let builder = procura::client::Client::builder(server.address.to_string());
    let client =
        builder.trust_directory(&site.trust.path).vomses(site.path("vomses")).build().unwrap();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let get = |name| runtime.block_on(client.get("u").passphrase(PASSPHRASE).voms(name).send());
    assert_eq!(get(PILOT).unwrap().fqans()[0], "/lab/ops/Role=pilot/Capability=NULL");
    assert!(matches!(get("lab:/lab/Role=admin"), Err(procura::client::Error::Refused(_))));
}
