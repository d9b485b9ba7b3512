//! `procura agent --tpm`, against our server and against Keylime's.

use std::fs;
use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::json;

use super::{IAK, MAKE_IAK, MARKED_AS_IAK, certificate};
use crate::support::keylime::Keylime;
use crate::support::node::{ZEROS, distrustful, grant, trusting};
use crate::support::peers::require;
use crate::support::process::{Background, DEADLINE, poll, run};
use crate::support::tpm::{ECC_EK, RSA_EK, Tpm, maker};
use crate::support::*;

fn agent(site: &Site, port: u16, tpm: &Tpm, more: &str) -> Command {
    let device = tpm.path("socket");
    let usual = format!("server https://localhost:{port}\ntpm_device {}\n", device.display());
    site.write(
        "agent.config",
        format!("{usual}tpm_uefi_log uefi.log\ntpm_ima_log ima.log\n{more}"),
    );
    let mut command = site.command("procura");
    command.args(["agent", "--tpm", "-c", "agent.config"]);
    command
}

/// The agent backs off, so this is more patient than [`eventually`].
#[track_caller]
fn until(agent: &Background, mut holds: impl FnMut() -> bool) {
    let held = poll(DEADLINE, || {
        std::thread::sleep(std::time::Duration::from_millis(300));
        holds().then_some(())
    });
    assert!(held.is_some(), "{}", agent.output());
}

#[test]
fn the_agent_waits_to_be_enrolled_keeps_a_proxy_and_survives_a_reboot() {
    only_procura!("attests no hosts");
    require!(Tpm);
    let (site, mut tpm) = (Site::new(), Tpm::start(0));
    let server = site.serve(&(trusting(&site) + "attestation_interval 2\n"));
    let (id, proxy) = (tpm.id(RSA_EK), site.path("proxy.pem"));
    let owner = grant(&server, &id);
    let boot = |tpm: &Tpm, program| {
        site.write("uefi.log", tpm.boot(true, "a boot loader"));
        site.write("ima.log", tpm.measure_files(&[("boot_aggregate", ""), (program, "text")]));
    };
    boot(&tpm, "/bin/sh");
    let mut command = agent(&site, server.https().port, &tpm, "proxy proxy.pem u\n");
    let agent = Background::start(&mut command);
    until(&agent, || agent.output().contains("not enrolled"));
    let printed = site.admin(&format!("node enroll {id} --learn")).succeeds();
    assert!(printed.contains("/bin/sh") && !proxy.exists(), "{printed}");
    site.enroll(
        &id,
        &serde_json::from_str(printed.split_at(printed.find('{').unwrap()).1).unwrap(),
    );
    until(&agent, || proxy.exists());
    Credential::from_pem(&fs::read(&proxy).unwrap(), "").assert_proxy_of(&owner, &site.ca);

    let tcp = fs::read_to_string("/proc/net/tcp").unwrap()
        + &fs::read_to_string("/proc/net/tcp6").unwrap_or_default();
    let sockets = tcp.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
    let listening: Vec<_> =
        sockets.filter(|row| row[3] == "0A").map(|row| format!("socket:[{}]", row[9])).collect();
    // The agent lets only root see its descriptors.
    for descriptor in
        fs::read_dir(format!("/proc/{}/fd", agent.id())).into_iter().flatten().flatten()
    {
        let target = fs::read_link(descriptor.path()).unwrap_or_default();
        assert!(!listening.contains(&target.display().to_string()), "the agent listens");
    }
    assert!(agent.stop(Signal::SIGTERM).success());
    assert_eq!(tpm.run("tpm2_getcap handles-transient; tpm2_getcap handles-loaded-session"), "");

    tpm.reboot();
    boot(&tpm, "/bin/evil");
    fs::remove_file(&proxy).unwrap();
    let agent = Background::start(&mut command);
    until(&agent, || agent.output().contains("503"));
    site.assert_failed(&id, "/bin/evil");
    assert!(!proxy.exists());
}

#[test]
fn the_agent_finds_each_kind_of_endorsement_key_and_identity() {
    only_procura!("attests no hosts");
    require!(Tpm);
    let (site, tpm) = (Site::new(), Tpm::start(0));
    let server = site.serve(&distrustful(&site));
    let register = |more: &str| {
        let id = run(agent(&site, server.https().port, &tpm, more).arg("--enrol"), "").succeeds();
        site.node(id.trim())
    };
    // Only the root is trusted, so the CA below it must come from the TPM.
    site.write("tpm/root.pem", fs::read(maker().join("root.pem")).unwrap());
    assert_eq!(register("tpm_ek ecc\n")["trusted"], false);
    tpm.run(&format!(
        "openssl x509 -in {} -outform der -out chain.der
        tpm2_nvdefine 0x1c00100 -s 1500 -a 'ownerwrite|authread|no_da'; tpm2_nvwrite 0x1c00100 -C o -i chain.der",
        maker().join("issuer.pem").display()
    ));
    let found = register("tpm_ek ecc\n");
    assert_eq!((&found["id"], &found["trusted"]), (&json!(tpm.id(ECC_EK)), &json!(true)));

    let ca = Draft::authority(&dn("Device CA")).self_signed();
    site.write("tpm/device-ca.pem", ca.cert_pem());
    tpm.run(MAKE_IAK);
    site.write(
        "iak.pem",
        certificate(&site, &ca, &tpm.key(IAK), "/serialNumber=SN-1", MARKED_AS_IAK),
    );
    let found = register("tpm_iak 0x81020000 iak.pem\n");
    assert_eq!((&found["id"], &found["trusted"]), (&json!("SN-1"), &json!(true)));

    // With none that is persistent, it derives the keys that the TCG's templates give.
    let (rsa_id, p384_id) = (tpm.id(RSA_EK), tpm.id(ECC_EK));
    tpm.run(&format!(
        "tpm2_evictcontrol -c {RSA_EK}; tpm2_evictcontrol -c {ECC_EK}
        tpm2_createek -G ecc -c 0x81020002; tpm2_flushcontext -t"
    ));
    assert_eq!(register("tpm_ek ecc\n")["id"], p384_id);
    tpm.run("tpm2_nvundefine -C p 0x1c00016");
    assert_eq!(register("tpm_ek ecc\n")["id"], tpm.id(0x8102_0002));
    let found = register("");
    assert_eq!((&found["id"], &found["trusted"]), (&json!(rsa_id), &json!(true)));

    site.write("client.pem", Draft::user(&dn("worker7")).signed_by(&ca).pem(""));
    let with_certificate = "tpm_id worker7\ntpm_client_cert client.pem client.pem\n";
    register(with_certificate);
    site.enroll("worker7", &json!({"pcrs": {"7": [ZEROS]}}));
    let running = Background::start(&mut agent(&site, server.https().port, &tpm, with_certificate));
    until(&running, || site.node("worker7")["state"] == "good");

    site.write("notes", "precious");
    run(&mut agent(&site, server.https().port, &tpm, "tpm_device notes\n"), "")
        .fails_with("neither a TPM's device");
    assert_eq!(fs::read(site.path("notes")).unwrap(), b"precious");
}

#[test]
fn a_machine_with_rsa_3072_and_only_sha384_measured_attests() {
    attests_with_only(("sha384", 0x0C));
}

#[test]
fn a_machine_with_only_sha512_measured_attests() {
    attests_with_only(("sha512", 0x0D));
}

/// The bank's name, and its number in the TPM.
fn attests_with_only(bank: (&'static str, u8)) {
    only_procura!("attests no hosts");
    require!(Tpm);
    let (site, works) = (Site::new(), tempfile::tempdir().unwrap());
    let (tpm, config) = (Tpm::newer(works.path(), bank), distrustful(&site));
    site.write("tpm/issuer.pem", fs::read(works.path().join("issuer.pem")).unwrap());
    let server = site.serve(&(config + "attestation_interval 1\n"));
    let (id, log) = (tpm.id(0x8101_001C), tpm.measure_files(&[("/bin/sh", "sh")]));
    tpm.run("tpm2_evictcontrol -c 0x8101001C");
    site.write("uefi.log", tpm.boot(true, "a loader"));
    site.write("ima.log", &log);
    let mut command = agent(&site, server.https().port, &tpm, "");
    let running = Background::start(&mut command);
    until(&running, || site.node(&id)["state"] == "registered");
    let policy: serde_json::Value = {
        let printed = site.admin(&format!("node enroll {id} --learn --wait 30")).succeeds();
        let lines = printed.lines().filter(|line| line.starts_with(['{', ' ', '}']));
        serde_json::from_str(&lines.collect::<String>()).unwrap()
    };
    assert_eq!((&policy["bank"], &policy["uefi"]["secure_boot"]), (&json!(bank.0), &json!(true)));
    site.enroll(&id, &policy);
    until(&running, || site.node(&id)["state"] == "good");
    running.stop(Signal::SIGTERM);
    site.write("ima.log", log + &tpm.measure_files(&[("/bin/evil", "evil")]));
    let running = Background::start(&mut command);
    until(&running, || site.node(&id)["state"] == "failed");
    site.assert_failed(&id, "/bin/evil");
}

#[test]
fn keylimes_registrar_and_verifier_accept_the_agent() {
    only_procura!("attests no hosts");
    require!(Keylime);
    let (site, tpm) = (Site::new(), Tpm::start(0));
    let keylime = Keylime::start(&site);
    let log = tpm.measure_files(&[("/bin/sh", "sh")]);
    site.write("ima.log", &log);
    let registrar = format!("tpm_registrar https://localhost:{}\n", keylime.registrar.port);
    let agent = Background::start(&mut agent(&site, keylime.verifier.port, &tpm, &registrar));
    let id = tpm.id(RSA_EK);
    until(&agent, || agent.output().contains("not enrolled"));
    let runtime_policy = json!({
        "meta": {"version": 1, "generator": 2},
        "release": 0,
        "digests": {"/bin/sh": [hex::encode(openssl::sha::sha256(b"sh"))]},
        "excludes": [],
        "keyrings": {},
        "ima": {"ignored_keyrings": [], "log_hash_alg": "sha1", "dm_policy": null},
        "ima-buf": {},
        "verification-keys": "",
    });
    keylime.enroll(&id, &keylime.registered_key(&id).unwrap(), ZEROS, Some(&runtime_policy), false);
    until(&agent, || keylime.evaluation(&id, "1") == "pass");
    assert_eq!(keylime.evaluation(&id, "0"), "pass");
    site.write("ima.log", log + &tpm.measure_files(&[("/bin/evil", "evil")]));
    until(&agent, || keylime.evaluation(&id, "latest") == "fail");
}
