//! The server adds attributes to the proxies that it issues.

use std::io::ErrorKind;
use std::net::TcpListener;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::json;

use super::{AS_PILOT, PILOT, site_with_vo};
use crate::support::peers::{Account, require};
use crate::support::voms::{self, Vo, directives, listed_fqans, vomses_line};
use crate::support::*;

const NO_ATTRIBUTES: &str = "Couldn't get VOMS User Information.";

fn serve<'a>(site: &'a Site, more: &str) -> Server<'a> {
    let server = site.serve(&format!("{OPEN}{}{more}", directives(site)));
    server.caller("owner").put(Request::put("u")).unwrap();
    server
}

/// `Request::with` would replace a field that is there already.
fn asking(names: &[&str]) -> Request {
    Request::get("u").with("VONAME", names.join("\nVONAME="))
}

fn assert_untouched(listener: &TcpListener) {
    listener.set_nonblocking(true).unwrap();
    assert_eq!(listener.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
}

#[test]
fn a_get_has_the_attributes_of_each_vo_in_the_order_asked() {
    only_procura!("trusts only /etc/grid-security when it asks a VO");
    require!(VomsServer);
    let (site, _lab) = site_with_vo();
    let _other = Vo::start_with(&site, "other", voms::XML_SERVER.as_ref(), &["--newformat"]);
    let server = serve(&site, "");
    let proxy = server.anonymous().get(asking(&["other", PILOT, "lab"]).lifetime(HOUR)).unwrap();
    assert_eq!(
        listed_fqans(&site, &proxy),
        [&["/other", "/other/ops"][..], &["/lab/ops/Role=pilot", "/lab", "/lab/ops"]].concat()
    );
    proxy.assert_lasts(HOUR);
    let trail = site.admin("audit --json").succeeds();
    assert!(
        trail.contains("VOMS: /other/Role=NULL") && trail.contains("/lab/ops/Role=pilot"),
        "{trail}"
    );
    assert_eq!(listed_fqans(&site, &server.anonymous().get(Request::get("u")).unwrap()), [""; 0]);
}

#[test]
fn rest_is_spoken_and_its_refusals_and_shortened_lifetimes_are_read() {
    only_procura!("trusts only /etc/grid-security when it asks a VO");
    require!(VomsServer);
    require!(VomsRestServer);
    process::private_network();
    let site = Site::new();
    let _vo = Vo::start_with(
        &site,
        "lab",
        &voms::rest_server(),
        &["--timeout=600", "--loglevel=5", "--logtype=7"],
    );
    let server = serve(&site, "");
    let proxy = server.anonymous().get(asking(&[PILOT])).unwrap();
    assert_eq!(listed_fqans(&site, &proxy), AS_PILOT);
    let log = std::fs::read_to_string(site.path("lab/log")).unwrap();
    assert!(log.contains("generate-ac"), "{log}");
    server.anonymous().get(asking(&["lab:/lab/Role=admin"])).refused_for("Unable to satisfy");
    server.caller("suspended").put(Request::put("s")).unwrap();
    server.anonymous().get(Request::get("s").with("VONAME", "lab")).refused_for("AUP not signed");
}

#[test]
fn either_the_attributes_are_there_or_there_is_an_error_with_the_reason() {
    only_procura!("loses the reason");
    require!(VomsServer);
    let (site, _vo) = site_with_vo();
    let server = serve(&site, "");
    let get = |names: &[&str]| server.anonymous().get(asking(names));
    get(&["lab:/lab/Role=admin"]).refused_with(NO_ATTRIBUTES);
    get(&[PILOT, "lab:/lab/nowhere"]).refused_with(NO_ATTRIBUTES);
    get(&["lab:all", "lab:/lab/Role=admin"]).refused_for("does not grant /lab/Role=admin");
    get(&["lab:all", PILOT]).unwrap();
    get(&["lab", "unheard-of"]).refused_for("knows no VOMS server for unheard-of");
    get(&["lab:/lab&lifetime=9"]).refused_for("VONAME");
    for (role, reason) in [("suspended", "AUP not signed"), ("stranger", "User unknown")] {
        server.caller(role).put(Request::put(role)).unwrap();
        server.anonymous().get(Request::get(role).with("VONAME", "lab")).refused_for(reason);
    }
    server
        .anonymous()
        .get(asking(&["lab"]).passphrase("not the one"))
        .refused_with("invalid credential passphrase");
}

#[test]
fn servers_are_tried_in_order_and_must_have_their_names() {
    only_procura!("takes any name, and waits for ever");
    require!(VomsServer);
    let (site, vo) = site_with_vo();
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let line = |alias, port, subject: &str| vomses_line(alias, port, subject, "lab");
    let impostor = line("wrong", vo.port, &dn("voms.elsewhere.example"));
    let dead = line("lab", 9, &vo.subject())
        + &line("lab", silent.local_addr().unwrap().port(), &vo.subject());
    site.write("vomses/a-first", format!("# in order\r\n\r\n{impostor}{dead}not a line\n"));
    let server = serve(&site, "");
    server.anonymous().get(asking(&["wrong"])).refused_for("vomses expects");
    assert_eq!(listed_fqans(&site, &server.anonymous().get(asking(&[PILOT])).unwrap()), AS_PILOT);
    silent.accept().unwrap();

    site.write(
        "vomses/b-new",
        format!("  \"new\"  \"localhost\" \"{}\" \"{}\" \"lab\" \"24\"\r\n", vo.port, vo.subject()),
    );
    eventually("the new alias is known", || server.anonymous().get(asking(&["new"])).is_ok());
}

#[test]
fn a_caller_does_not_choose_where_the_server_connects() {
    only_procura!("connects wherever it is told");
    require!(VomsServer);
    let (site, vo) = site_with_vo();
    let callers_own = TcpListener::bind("127.0.0.1:0").unwrap();
    let elsewhere =
        |alias| vomses_line(alias, callers_own.local_addr().unwrap().port(), &vo.subject(), "lab");
    let with = |alias: &str, line: String| asking(&[alias]).with("VOMSES", line.trim_end());
    let server = serve(&site, "");
    server.anonymous().get(with("lab", elsewhere("lab"))).unwrap();
    server.anonymous().get(with("mine", elsewhere("mine"))).refused_with(NO_ATTRIBUTES);
    assert_untouched(&callers_own);
    let renamed = || with("mine", vomses_line("mine", vo.port, &vo.subject(), "lab"));
    assert_eq!(
        listed_fqans(&site, &server.anonymous().get(renamed()).unwrap()),
        ["/lab", "/lab/ops"]
    );
    drop(server);

    std::fs::remove_file(site.path("vomses/lab")).unwrap();
    serve(&site, "").anonymous().get(renamed()).refused_with(NO_ATTRIBUTES);
    serve(&site, "allow_client_vomses true\n").anonymous().get(renamed()).unwrap();
}

#[test]
fn with_the_feature_off_the_plain_proxy_is_issued_and_the_log_says_so() {
    only_procura!("logs otherwise");
    let site = Site::new();
    let server = site.serve(OPEN);
    server.caller("owner").put(Request::put("u")).unwrap();
    let proxy =
        server.anonymous().get(asking(&["lab", "not & valid"]).with("VOMSES", "junk")).unwrap();
    assert_eq!(proxy.extension("1.3.6.1.4.1.8005.100.100.5"), None);
    server.await_log("VOMS attributes are ignored: allow_voms_attribute_requests is off");
}

#[test]
fn a_stalled_vo_holds_up_nobody_else_and_a_lock_meanwhile_counts() {
    only_procura!("waits for ever");
    require!(VomsServer);
    let (site, stalled) = site_with_vo();
    let _other = Vo::start(&site, "other");
    let server = serve(&site, "");
    let signal = |signal| kill(Pid::from_raw(stalled.server.id() as i32), signal).unwrap();
    let ask = |name| {
        let (mut connection, _) = server.anonymous().begin(&asking(&[name])).unwrap();
        let digest = openssl::hash::MessageDigest::sha256();
        connection.send(wire::certificate_request(&keys::spare(), digest)).unwrap();
        connection
    };
    signal(Signal::SIGSTOP);
    let crowd: Vec<_> = (0..60).map(|_| ask("lab")).collect();
    server.anonymous().get(asking(&["other"])).unwrap();
    crowd.into_iter().for_each(|mut each| each.chain().refused());

    let mut waiting = ask("lab");
    site.admin("lock -l u").succeeds();
    signal(Signal::SIGCONT);
    waiting.chain().refused();
}

#[test]
fn portals_get_attributes_over_https() {
    only_procura!("has no HTTPS port");
    require!(VomsServer);
    require!(Curl);
    let (site, _vo) = site_with_vo();
    site.write("vomses/down", vomses_line("down", 9, &dn("voms"), "down"));
    let server = serve(&site, "https_listen 127.0.0.1:0\n");
    let draw = |name| {
        server.https().draw(json!({ "username": "u", "passphrase": PASSPHRASE, "voms": [name] }))
    };
    let drawn = draw(PILOT);
    assert_eq!(drawn.is(200)["fqans"][0], "/lab/ops/Role=pilot/Capability=NULL");
    assert_eq!(listed_fqans(&site, &drawn.proxy()), AS_PILOT);
    assert_eq!(draw("lab:/lab/Role=admin").is(403)["error"], "voms_refused");
    assert_eq!(draw("down").is(502)["error"], "voms_unreachable");
    draw("lab\nVOMSES=x").fails(400, "VONAME");
}

/// A portal uploads a user's proxy under a passphrase of its own, and later draws on it.
#[test]
fn a_master_portals_kind_of_config_serves_the_stock_client() {
    only_procura!("trusts only /etc/grid-security when it asks a VO");
    require!(VomsServer);
    require!(C);
    let (site, _vo) = site_with_vo();
    let portal = dn("portal");
    let server = site.serve(&format!(
        "accepted_credentials \"{portal}\"\nauthorized_retrievers \"{portal}\"\ndefault_retrievers \"{portal}\"\n\
         authorized_renewers \"none\"\nmax_proxy_lifetime 264\nmax_cred_lifetime 264\ndisable_usage_stats \"true\"\n{}",
        directives(&site)
    ));
    let (portal, owner) = (site.user("portal"), site.user("owner"));
    server.client(&portal).put_from(Request::put("u"), &owner).unwrap();
    let account = Account::of(&server, &portal);
    let mut logon = account.command("myproxy-logon");
    logon
        .args(["-l", "u", "-S", "-o", "out.pem", "-m", PILOT])
        .env("VOMS_USERCONF", site.path("vomses"));
    process::run(&mut logon, PASSPHRASE).succeeds();
    let proxy = account.credential("out.pem");
    assert_eq!(listed_fqans(&site, &proxy), AS_PILOT);
    assert_eq!(proxy.chain().len(), 3, "the client has added the attributes itself");
    server.caller("owner").get(asking(&["lab"])).refused_for("not authorized");
}

#[test]
fn check_reads_vomses_and_vomsdir() {
    only_procura!("has no check");
    let site = Site::new();
    let check = || site.shell("procura check -c server.config -s store", "").output().to_owned();
    site.configure(&format!("{OPEN}{}authorized_retrievers \"FQAN:/lab\"\n", directives(&site)));
    let bare = check();
    for words in ["no VOMS server is known", "therefore admits nobody", "must match a whole FQAN"] {
        assert!(bare.contains(words), "{bare}");
    }

    std::fs::create_dir(site.path("vomses")).unwrap();
    site.write(
        "vomses/lab",
        vomses_line("lab", 15000, "/CN=host/voms.example", "lab")
            + "\"lab\" \"h\" \"port\" \"/CN=h\" \"lab\"\n",
    );
    site.write("vomses/lab.rpmsave", "junk");
    voms::trust_signer(&site, "lab", &dn("voms"));
    site.write("vomsdir/lab/broken.lsc", dn("only one line"));
    site.write("vomsdir/stray.lsc", "");
    site.write("vomsdir/lab/foreign.lsc", "/CN=voms\n/CN=Unheard-of CA\n");
    site.write("vomsdir/lab/two.lsc", format!("/CN=old\n{0}\n/CN=new\n{0}\n", dn("Root CA")));
    let filled = check();
    for words in ["stray.lsc", "foreign.lsc", "a line of dashes"] {
        assert!(filled.contains(words), "{filled}");
    }
    assert!(filled.contains("line 2: the port") && filled.contains("broken.lsc"), "{filled}");
    for words in ["no VOMS server is known", "admits nobody", "rpmsave"] {
        assert!(!filled.contains(words), "{filled}");
    }
}

/// `voms-proxy-info` lists a forged attribute as it does a good one. MyProxy verifies them.
#[test]
fn the_reference_verifies_the_attributes_that_we_add() {
    only_procura!("is the judge here");
    require!(VomsServer);
    require!(Reference);
    let (site, vo) = site_with_vo();
    let issued = serve(&site, "").anonymous().get(asking(&[PILOT])).unwrap();

    let judging = Site::under(site.ca.clone());
    voms::trust_signer(&judging, "lab", &vo.subject());
    let judge =
        Server::reference(&judging, "accepted_credentials \"FQAN:/lab/ops/Role=pilot/*\"\n");
    judge.client(&issued).put(Request::put("u")).unwrap();
    let owner = site.user("owner");
    let forged =
        voms::faked(&site, &owner, &owner, "-voms lab -fqan /lab/ops/Role=pilot/Capability=NULL");
    assert!(judge.client(&forged).put(Request::put("u")).is_err());
}
