//! Whether the client believes a server, and how it comes to.

use openssl::hash::MessageDigest;

use super::*;
use crate::support::peers::require;
use crate::support::process::{Finished, run};
use crate::support::trust_dir::TrustDir;

/// Checks the server by the host name that is dialled.
fn logon_by_host(account: &Account, program: &str, host: &str) -> Finished {
    let mut words = program.split(' ');
    let mut command = account.command(words.next().unwrap());
    command
        .args(words)
        .args(["-l", "u", "-S", "-o", "out.pem", "-s", host])
        .env_remove("MYPROXY_SERVER_DN");
    run(&mut command, PASSPHRASE)
}

#[test]
fn a_servers_name_is_judged_as_the_stock_client_judges_it() {
    require!(C);
    for (host_certificate, is_accepted) in [
        (Draft::host(&dn("another")), true),
        (Draft::user(&dn("localhost")), true),
        (Draft::user(&dn(r"host\/localhost")), true),
        (Draft::user(&dn(r"myproxy\/localhost")), true),
        (Draft::user(&dn("another")), false),
        (Draft::user(&dn("localhost.example.org")), false),
    ] {
        let site = Site::new();
        let host = host_certificate.signed_by(&site.ca);
        site.install_host(&host);
        let server = site.serve(OPEN);
        let account = visitor(&server);
        for program in ["procura logon", "myproxy-logon"] {
            let finished = logon_by_host(&account, program, "localhost");
            assert_eq!(
                finished.code() == Some(0),
                is_accepted,
                "{program} {:?}: {}",
                host.cert.subject_name(),
                finished.output()
            );
        }
    }
}

#[test]
fn a_server_with_another_name_than_the_one_given_hears_no_request() {
    only_procura!("keeps its log in syslog");
    let site = Site::new();
    site.install_host(&Draft::host(&dn("another")).signed_by(&site.ca));
    let server = site.serve(OPEN);
    visitor(&server)
        .shell(LOGON, PASSPHRASE)
        .fails_with(&format!("its certificate is for \"{}\"", dn("another")));
    assert!(!server.log().contains("GET"), "{}", server.log());
}

#[test]
fn a_fault_in_the_servers_certificate_is_called_the_servers() {
    let site = Site::new();
    let host = Draft::host(&dn("localhost")).signed_by(&site.ca);
    site.install_host(&host);
    let server = site.serve(OPEN);
    let mut account = visitor(&server);
    let own = TrustDir::create(account.path("certificates"));
    account.cert_dir = own.path.clone();

    account.shell(LOGON, PASSPHRASE).fails_with("unknown CA\nInstall that CA in");
    own.add(&site.ca);
    own.expire_crl(&site.ca);
    account.shell(LOGON, PASSPHRASE).fails_with("Refresh the CRLs");
    own.revoke(&site.ca, &[&host]);
    account.shell(LOGON, PASSPHRASE).fails_with("Tell the server's administrator");
    account.shell(&format!("{LOGON} -b"), PASSPHRASE).fails_with("was revoked");
}

#[test]
fn an_unknown_ca_is_trusted_only_on_request_and_with_its_fingerprint_shown() {
    let site = Site::new();
    let second = site.second_ca();
    let server = site.serve(&format!("{OPEN}{}", site.cert_dir_directive()));
    let mut account = visitor(&server);
    let own = TrustDir::create(account.path("certificates"));
    account.cert_dir = own.path.clone();

    account.shell(&format!("{LOGON} -T"), PASSPHRASE).fails_with("get-trustroots -b");
    assert!(site::files_under(&own.path).is_empty());
    let output = account.shell("procura get-trustroots -b -q", "").succeeds();
    let digest = site.ca.cert.digest(MessageDigest::sha256()).unwrap();
    assert!(output.replace(':', "").contains(&hex::encode_upper(digest)), "{output}");
    assert!(own.file(&second, "0").exists());
    account.shell(LOGON, PASSPHRASE).succeeds();
}

#[test]
fn bootstrapping_from_a_server_of_another_name_trusts_nothing() {
    let site = Site::new();
    site.install_host(&Draft::user(&dn("another")).signed_by(&site.ca));
    let server = site.serve(OPEN);
    let mut account = Account::anonymous(&server);
    account.cert_dir = account.path("certificates");
    account.shell("procura get-trustroots -b", "").fails_with("its certificate is for");
    assert!(!account.cert_dir.exists());
}

#[test]
fn fetching_trust_roots_mends_an_expired_crl() {
    let site = Site::new();
    site.trust.revoke(&site.ca, &[]);
    let server = site.serve(&format!("{OPEN}{}", site.cert_dir_directive()));
    let mut account = visitor(&server);
    let own = TrustDir::create(account.path("certificates"));
    own.add(&site.ca);
    own.expire_crl(&site.ca);
    account.cert_dir = own.path.clone();

    account.shell(&format!("{LOGON} -T"), PASSPHRASE).succeeds();
    account.shell(LOGON, PASSPHRASE).succeeds();
}
