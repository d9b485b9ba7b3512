//! SASL, through Cyrus SASL and MIT's KDC, with the stock client and ours.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::await_port;
use crate::online_ca::{assert_certifies, authority};
use crate::support::outcome::Failure;
use crate::support::peers::{Account, require};
use crate::support::process::{Background, Finished, private_network, run};
use crate::support::*;

const LOGONS: [&str; 2] = ["myproxy-logon", "procura logon"];
const KERBEROS: &str = "sasl_mech GSSAPI\nsasl_serverFQDN localhost\n";
const PASSWORDS: &str = "sasl sufficient\nsasl_user_realm lab\n";

/// Knows `owner` and `other`, whose password is the usual passphrase, and the server.
fn kdc(site: &Site) -> Background {
    let home = site.path("").display().to_string();
    site.write(
        "krb5.conf",
        format!(
            "[libdefaults]\ndefault_realm = LAB.EXAMPLE\ndns_lookup_kdc = false\ndns_lookup_realm = false\n\
             dns_canonicalize_hostname = false\nqualify_shortname = \"\"\nrdns = false\n\
             [realms]\nLAB.EXAMPLE = {{\nkdc = 127.0.0.1:8888\nkdc_listen = 127.0.0.1:8888\nkdc_tcp_listen = 127.0.0.1:8888\n\
             database_name = {home}principals\nkey_stash_file = {home}stash\n}}\n[logging]\nkdc = STDERR\n"
        ),
    );
    site.shell("kdb5_util create -s -P master", "").succeeds();
    let commands = format!(
        "addprinc -pw \"{PASSPHRASE}\" owner\naddprinc -pw \"{PASSPHRASE}\" other\n\
         addprinc -randkey myproxy/localhost\nktadd -k keytab myproxy/localhost\n"
    );
    site.shell("kadmin.local -p admin", &commands).succeeds();
    let kdc = Background::start(site.command("krb5kdc").arg("-n"));
    await_port(8888, &kdc);
    kdc
}

/// Runs a client with the site's ticket cache.
fn client(account: &Account, site: &Site, line: &str, input: &str) -> Finished {
    let mut words = line.split(' ');
    let mut command = account.command(words.next().unwrap());
    command.args(words).args(["-s", "localhost", "-o", "out.pem"]).envs(site.peers_settings());
    run(&mut command, input)
}

/// `owner@lab` has the usual passphrase.
fn passwords(site: &Site) {
    let database = site.path("sasldb").display().to_string();
    site.write("myproxy.conf", format!("pwcheck_method: auxprop\nauxprop_plugin: sasldb\nsasldb_path: {database}\nmech_list: ANONYMOUS PLAIN SCRAM-SHA-256\n"));
    for user in ["owner", "other"] {
        site.shell(&format!("saslpasswd2 -p -c -f {database} -u lab {user}"), PASSPHRASE)
            .succeeds();
    }
}

/// Returns the mechanisms that are offered, and how `first` is answered.
fn exchange(client: &Client, first: &str) -> (String, Outcome<wire::Reply>) {
    let message = |token: &str| format!("\x03\0\0\0{}\0", STANDARD.encode(token));
    let mut connection = client.connect().unwrap();
    let challenge = |outcome| match outcome {
        Err(Failure::Challenged(reply)) => {
            reply.field("AUTHORIZATION_DATA").strip_prefix("SASL:").unwrap().to_owned()
        }
        other => panic!("{other:?}"),
    };
    challenge(connection.exchange(Request::get("owner").passphrase("").bytes()));
    match connection.exchange(message("")) {
        refused @ Err(Failure::Error(_)) => (String::new(), refused),
        offer => (
            String::from_utf8(STANDARD.decode(challenge(offer)).unwrap()).unwrap(),
            connection.exchange(message(first)),
        ),
    }
}

#[test]
fn a_kerberos_ticket_gets_its_own_users_certificate_and_proxy() {
    only_procura!("is given no keytab here");
    require!(SiteServices);
    require!(C);
    private_network();
    let site = Site::new();
    let _kdc = kdc(&site);
    let server = site.serve(&format!("{}sasl sufficient\n{KERBEROS}", authority(&site)));
    server.caller("other").put(Request::put("other").passphrase("")).unwrap();
    let account = Account::anonymous(&server);
    for logon in LOGONS {
        let get = |user| client(&account, &site, &format!("{logon} -n -l {user}"), "");
        site.shell("kdestroy", "");
        get("owner").fails_with("SASL");
        site.shell("kinit owner", PASSPHRASE).succeeds();
        get("owner").succeeds();
        assert_certifies(&server, &account.credential("out.pem"), "owner");
        get("other").fails_with("authentication failed");
        site.shell("kinit other", PASSPHRASE).succeeds();
        get("other").succeeds();
        assert_eq!(account.credential("out.pem").proxy_kind(), Proxy::Full);
    }

    std::fs::remove_file(site.path("keytab")).unwrap();
    client(&account, &site, "myproxy-logon -n -l other", "")
        .fails_with("cannot use its Kerberos keytab");
    assert!(super::check(&site).contains("no Kerberos ticket can be checked"));

    // Trusted retrievers and renewers go on as before.
    let held = server.caller("portal").get(Request::get("other").passphrase("")).unwrap();
    server.caller("robot").proving(&held).get(Request::get("other").passphrase("")).unwrap();
    assert!(
        site.admin("explain get -l other -n --anonymous")
            .succeeds()
            .contains("Proof still owed: SASL")
    );
}

#[test]
fn when_it_is_required_it_binds_everybody_and_replaces_no_passphrase() {
    only_procura!("is given no keytab here");
    require!(SiteServices);
    require!(C);
    require!(Curl);
    private_network();
    let site = Site::new();
    let _kdc = kdc(&site);
    let server = site.serve(&format!("{OPEN}sasl required\n{KERBEROS}https_listen 127.0.0.1:0\n"));
    server
        .caller("owner")
        .store(
            Request::store("owner").with("KEYRETRIEVERS", "*"),
            &site.user("owner").pem(PASSPHRASE),
        )
        .unwrap();
    let open = Request::put("other")
        .passphrase("")
        .with("RETRIEVER_TRUSTED", "*/CN=portal")
        .with("RENEWER", "*");
    let other = site.user("other");
    server.client(&other).put(open).unwrap();

    server.anonymous().get(Request::get("owner")).refused();
    server.anonymous().retrieve(Request::retrieve("owner")).refused();
    server.caller("portal").get(Request::get("other").passphrase("")).refused();
    let mut renewer = server.caller("robot").connect().unwrap();
    renewer.exchange(Request::get("other").passphrase("").bytes()).refused();
    renewer
        .exchange(wire::Method::Sha256.answer(&"0".repeat(32), &other))
        .refused_for("not offered");
    server
        .https()
        .draw(serde_json::json!({ "username": "owner", "passphrase": PASSPHRASE }))
        .fails(403, "SASL");

    site.shell("kinit owner", PASSPHRASE).succeeds();
    let account = Account::anonymous(&server);
    for logon in LOGONS {
        client(&account, &site, &format!("{logon} -S -l owner"), PASSPHRASE).succeeds();
        client(&account, &site, &format!("{logon} -S -l owner"), "not the one")
            .fails_with("invalid credential passphrase");
    }
}

#[test]
fn anonymous_is_never_offered_and_nobody_acts_for_another() {
    only_procura!("offers ANONYMOUS");
    require!(SiteServices);
    let site = Site::new();
    passwords(&site);
    let server = site.serve(&format!("{}{PASSWORDS}", authority(&site)));
    let (offered, outcome) = exchange(&server.anonymous(), "ANONYMOUS\0owner");
    assert!(offered.contains("PLAIN") && !offered.contains("ANONYMOUS"), "{offered}");
    outcome.refused_for("authentication failed");
    let plain =
        |names: &str| exchange(&server.anonymous(), &format!("PLAIN\0{names}\0{PASSPHRASE}")).1;
    plain("\0owner").unwrap();
    plain("\0other").refused_for("authentication failed");
    plain("owner\0other").refused_for("authentication failed");
    client(&Account::anonymous(&server), &site, "procura logon -S -l owner", PASSPHRASE).succeeds();
    assert!(!server.log().contains(PASSPHRASE));
    drop(server);
    for lines in
        ["sasl sufficent", "sasl required\nsasl_mech ANONYMOUS", "sasl required\nsasl_mech GSAPI"]
    {
        assert!(site.fail_to_serve(lines).contains("server.config:1: sasl"));
    }
}

#[test]
fn failures_count_in_the_throttle() {
    only_procura!("has no throttle");
    require!(SiteServices);
    let site = Site::new();
    passwords(&site);
    let server = site.serve(&format!("{}{PASSWORDS}max_wrong_passphrases 3\n", authority(&site)));
    let guess = |client: Client, password: &str| {
        exchange(&client, &format!("PLAIN\0\0owner\0{password}")).1
    };
    for _ in 0..3 {
        guess(server.anonymous(), "wrong").refused_for("authentication failed");
    }
    guess(server.anonymous(), PASSPHRASE).refused_for("too many wrong passphrases");
    guess(server.anonymous().from([127, 0, 0, 2].into()), PASSPHRASE).unwrap();
}
