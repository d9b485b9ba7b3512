//! `procura check`, on sites that are sound and on sites spoiled in many ways at once.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use serde_json::Value;

use crate::support::peers::require;
use crate::support::site::replace_file;
use crate::support::*;

const CHECK: &str = "procura check -s store -c server.config";
const KEY_APART: &str = "seal_key_file seal.key\n";

fn chmod(path: &Path, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

/// Each finding as JSON text, from a run that must end with `status`.
#[track_caller]
fn findings(site: &Site, status: i32) -> Vec<String> {
    let json = site.shell(&format!("{CHECK} --json"), "").exits_with(status);
    let report: Value = serde_json::from_str(&json).unwrap();
    let findings = report["findings"].as_array().unwrap();
    assert!(findings.iter().all(|each| each["cure"] != "" && each["path"] != ""), "{json}");
    findings.iter().map(Value::to_string).collect()
}

/// For each row, one finding must hold all its words.
#[track_caller]
fn assert_finds(site: &Site, status: i32, rows: &[(&str, &[&str])]) {
    let found = findings(site, status);
    for (severity, words) in rows {
        let severity = format!("\"severity\":\"{severity}\"");
        let fits = |each: &String| words.iter().chain([&&*severity]).all(|w| each.contains(w));
        assert!(found.iter().any(fits), "no {severity} with {words:?} in {found:#?}");
    }
}

#[test]
fn a_sound_site_passes_and_is_left_untouched() {
    only_procura!("has no check");
    let site = Site::new();
    let server = site.serve(&format!("{OPEN}{KEY_APART}"));
    server.caller("owner").put(Request::put("u")).unwrap();
    // The running server says where its files are.
    let mut bare = site.command("procura");
    bare.args(["check", "-s", "store"]).env_remove("X509_CERT_DIR").env_remove("X509_USER_KEY");
    let said = process::run(&mut bare, "").succeeds();
    assert!(said.starts_with("OK: errors 0, warnings 0, notes 2; the server is running"), "{said}");

    server.stop();
    let before = site.store_files();
    assert_eq!(site.shell(&format!("{CHECK} -q"), "").succeeds(), "");
    assert!(site.store_files() == before);
    site.shell(&format!("{CHECK} --days 320"), "").exits_with(1);
}

#[test]
fn an_absent_store_is_reported_and_not_created() {
    let site = Site::new();
    site.configure(OPEN);
    assert_finds(&site, 1, &[("warning", &["no store"])]);
    assert!(!site.path("store").exists());
}

#[test]
fn myproxys_own_directory_passes_before_the_move() {
    require!(Reference);
    let site = Site::new();
    Server::reference(&site, OPEN).caller("owner").put(Request::put("u")).unwrap();
    let before = site.store_files();
    assert_finds(&site, 0, &[("note", &["MyProxy's files", "first start imports"])]);
    assert!(site.store_files() == before);
}

#[test]
fn every_fault_in_the_config_and_its_files_is_reported() {
    let site = Site::new();
    site.write("map", "\"/CN=a\"\n\"/CN=b\" b\n/CN=c d e\n");
    replace_file(&site.path("program"), b"#!/bin/sh\n", 0o777);
    site.configure(
        "max_proxy_lifetime 12h\nsasl requird\nauthorized_retreivers *\n\
         authorized_retrievers /O=My Org *\naccepted_credentials_mapfile map\n\
         passphrase_policy_program program\n",
    );
    chmod(&site.path("server.config"), 0o664);
    chmod(&site.trust.path, 0o777);
    chmod(&site.trust.file(&site.ca, "0"), 0o666);
    let rows: &[(&str, &[&str])] = &[
        ("error", &["\"line\":1", "whole number"]),
        ("error", &["\"line\":2", "sasl"]),
        ("error", &["\"line\":3", "did you mean"]),
        ("warning", &["\"line\":4", "admits anybody"]),
        ("warning", &["/map", "\"line\":1"]),
        ("warning", &["/map", "\"line\":3"]),
        ("error", &["can write the call-out program"]),
        ("warning", &["its group can write the config"]),
        ("error", &["can write the trust directory"]),
        ("error", &["files in it", ".0"]),
    ];
    assert_finds(&site, 2, rows);
}

#[test]
fn the_host_certificate_is_judged_apart_from_its_key() {
    let site = Site::new();
    site.configure(OPEN);
    let host = |until| Draft::host(&dn("localhost")).valid(-DAY, until);
    site.install_host(&host(DAY).signed_by(&Draft::authority(&dn("Unknown CA")).self_signed()));
    assert_finds(&site, 1, &[("warning", &["expires on"]), ("warning", &["unknown CA"])]);

    site.install_host(&host(-HOUR).signed_by(&site.ca));
    let other = Draft::user(&dn("other")).key(keys::ec()).signed_by(&site.ca);
    chmod(&site.write("hostkey.pem", other.key_pem("")), 0o644);
    let rows: &[(&str, &[&str])] = &[
        ("error", &["host certificate expired"]),
        ("error", &["hostkey.pem", "does not match"]),
        ("error", &["hostkey.pem", "mode 644"]),
    ];
    assert_finds(&site, 2, rows);
}

#[test]
fn cas_with_one_fault_share_one_finding() {
    let site = Site::new();
    site.configure(OPEN);
    let add = |name: &str, until| {
        let ca = Draft::authority(&dn(name)).key(keys::ec()).valid(-DAY, until).self_signed();
        site.trust.add(&ca);
        ca
    };
    add("ended", -HOUR);
    add("ending", DAY);
    let [bare, stale, closing, forged, torn, ..] =
        ["bare", "stale", "closing", "forged", "torn", "a", "b", "c"].map(|n| add(n, 99 * DAY));
    site.trust.remove(&bare, "signing_policy");
    site.trust.expire_crl(&stale);
    site.trust.revoke(&closing, &[]);
    site.trust.revoke(&Draft::authority(&dn("forged")).self_signed(), &[]);
    assert!(site.trust.file(&forged, "r0").exists());
    replace_file(&site.trust.file(&torn, "r0"), b"<html>", 0o644);
    let rows: &[(&str, &[&str])] = &[
        ("warning", &["have expired", "CN=ended"]),
        ("warning", &["expire soon", "CN=ending"]),
        ("error", &["signing policy", "CN=bare"]),
        ("error", &["expired CRL", "CN=stale"]),
        ("warning", &["within a day", "CN=closing"]),
        ("error", &["did not sign", "CN=forged"]),
        ("error", &["cannot be read", ".r0"]),
        ("note", &["without a CRL", "CN=a", "CN=b", "CN=c", "CN=Root CA"]),
    ];
    assert_finds(&site, 2, rows);
    site.shell(CHECK, "").fails_with("and 3 more");
}

#[test]
fn the_stores_key_and_records_are_examined() {
    only_procura!("has no check");
    let site = Site::new();
    let server = site.serve(OPEN);
    let (owner, revoked) = (server.caller("owner"), site.user("revoked"));
    owner.put(Request::put("odd").with("RETRIEVER", "CN=portal,O=Grid")).unwrap();
    server.client(&revoked).put(Request::put("gone")).unwrap();
    site.trust.revoke(&site.ca, &[&revoked]);
    let old = Draft::user(&dn("old")).valid(-DAY, -HOUR).signed_by(&site.ca);
    site.write("old.pem", old.pem(""));
    site.admin("load -l old -c old.pem -y old.pem").succeeds();
    let rows: &[(&str, &[&str])] = &[
        ("note", &["looks mistaken", "odd", "LDAP"]),
        ("warning", &["been revoked", "gone"]),
        ("note", &["credentials that have expired", "old"]),
    ];
    assert_finds(&site, 1, rows);
    server.stop();
    assert_finds(&site, 1, rows);

    let database = fs::read_dir(site.path("store/procura.db")).unwrap().next().unwrap().unwrap();
    let database = sled::Config::new().path(database.path()).flush_every_ms(None).open().unwrap();
    let (key, row) = database.iter().flatten().max_by_key(|(_, row)| row.len()).unwrap();
    database.insert(key, &row[..row.len() - 1]).unwrap();
    database.flush().unwrap();
    drop(database);
    chmod(&site.path("store"), 0o755);
    chmod(&site.path("store/seal.key"), 0o644);
    let rows: &[(&str, &[&str])] = &[
        ("error", &["damaged records"]),
        ("error", &["chmod 700"]),
        ("error", &["the seal key (mode 644)"]),
    ];
    assert_finds(&site, 2, rows);

    site.write("store/seal.key", "0".repeat(64));
    assert_finds(&site, 2, &[("error", &["wrong seal key"])]);
    fs::remove_file(site.path("store/seal.key")).unwrap();
    let before = site.store_files();
    assert_finds(&site, 2, &[("error", &["is missing"])]);
    assert!(site.store_files() == before);
}

#[test]
fn the_directory_of_tpm_makers_is_checked_too() {
    only_procura!("has no check");
    let site = Site::new();
    site.serve(&(node::distrustful(&site) + KEY_APART)).stop();
    assert_finds(&site, 1, &[("warning", &["tpm", "holds no certificate"])]);
    site.write("tpm/maker.pem", site.ca.cert.to_pem().unwrap());
    findings(&site, 0);

    site.write("tpm/notes.txt", "from the vendor");
    assert_finds(&site, 1, &[("warning", &["no usable certificate", "notes.txt"])]);
    site.write("tpm/maker.crl", "<html>");
    chmod(&site.path("tpm"), 0o777);
    let open: &[&str] = &["every account can write tpm_trust_dir"];
    assert_finds(&site, 2, &[("error", &["a CRL cannot be read"]), ("error", open)]);
}

#[test]
fn a_site_that_serves_only_services_is_not_said_to_serve_nobody() {
    only_procura!("has no check");
    let site = Site::new();
    let serves_nobody = |config: &str| {
        site.configure(&format!("trusted_retrievers \"TPM:*\"\n{config}"));
        findings(&site, 1).concat().contains("nobody may get")
    };
    assert!(serves_nobody("") && !serves_nobody(https::HTTPS));
}

#[test]
fn require_crl_is_recommended_and_then_makes_a_missing_crl_an_error() {
    only_procura!("has no check");
    let site = Site::new();
    site.configure(OPEN);
    assert_finds(&site, 1, &[("note", &["set require_crl"]), ("note", &["without a CRL"])]);
    site.configure(&format!("{OPEN}require_crl yes\n"));
    assert_finds(&site, 2, &[("error", &["without a CRL", "CN=Root CA"])]);
    site.trust.revoke(&site.ca, &[]);
    let found = findings(&site, 1).concat();
    assert!(!found.contains("require_crl") && !found.contains("without a CRL"), "{found}");
}

#[test]
fn a_seal_key_anywhere_in_the_storage_directory_is_a_warning() {
    only_procura!("has no check");
    let site = Site::new();
    site.serve(OPEN).stop();
    let warns_of = |key| assert_finds(&site, 1, &[("warning", &["beside the store", key])]);
    let move_key = |from, to| fs::rename(site.path(from), site.path(to)).unwrap();
    warns_of("store/seal.key");

    site.configure(&format!("{OPEN}{KEY_APART}"));
    fs::copy(site.path("store/seal.key"), site.path("seal.key")).unwrap();
    warns_of("store/seal.key");
    move_key("store/seal.key", "seal.key");
    findings(&site, 0);

    move_key("seal.key", "store/audit/hidden");
    std::os::unix::fs::symlink("store/audit/hidden", site.path("seal.key")).unwrap();
    warns_of("store/audit/hidden");
}

#[test]
fn a_slip_in_an_access_directive_is_an_error_though_the_server_starts() {
    only_procura!("has no check");
    let site = Site::new();
    let noise = "zzz 1\n".repeat(30);
    let server = site.serve(&format!("{OPEN}{KEY_APART}{noise}default_retriever none\n"));
    server.await_log("did you mean default_retrievers?");
    assert_finds(&site, 2, &[("error", &["did you mean default_retrievers?"])]);

    for (directive, status) in [
        ("defualt_renewers", 2),
        ("DEFAULT_RENEWERS", 2),
        ("default-key-retrievers", 2),
        ("require_crls", 2),
        ("defualt_renewer", 1),
        ("key_pool_sise", 1),
    ] {
        site.configure(&format!("{OPEN}{KEY_APART}{directive} none\n"));
        assert!(findings(&site, status)[0].contains(directive), "{directive}");
    }
}
