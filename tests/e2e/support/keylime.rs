//! The registrar and the push verifier of the Python package `keylime`, with a site's host certificate.

use std::fs::File;
use std::net::TcpStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use serde_json::{Value, json};

use super::Site;
use super::https::Curl;
use super::ports::reserve_port;
use super::process::{DEADLINE, poll, spawn_into};

/// Keylime would put its sockets in `/run`.
const LAUNCHER: &str = "
import importlib, os, sys
import keylime.shared_data
keylime.shared_data._RUNTIME_DIR = os.path.abspath('run')
importlib.import_module('keylime.cmd.' + sys.argv.pop()).main()";

pub fn python() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("target/peers/keylime/bin/python")
}

pub struct Keylime<'a> {
    site: &'a Site,
    /// Each leads a process group.
    processes: [Child; 2],
    pub verifier: Curl<'a>,
    pub registrar: Curl<'a>,
    /// The verifier, as its admin reaches it.
    admin: Curl<'a>,
}

impl<'a> Keylime<'a> {
    pub fn start(site: &'a Site) -> Self {
        // Keylime takes seconds to bind them.
        let reserved = [(); 3].map(|()| reserve_port());
        let [verifier, registrar, plain] = reserved.each_ref().map(|(_, address)| address.port());
        site.write("ca.pem", site.ca.cert_pem());
        let config = format!(
            r#"[DEFAULT]
version = 2.5
ip = 127.0.0.1
tls_dir = .
server_cert = hostcert.pem
server_key = hostkey.pem
trusted_client_ca = ["ca.pem"]
database_url = sqlite
auto_migrate_db = True
max_upload_size = 104857600
max_workers = 1
[registrar]
port = {plain}
tls_port = {registrar}
[verifier]
port = {verifier}
mode = push
num_workers = 1
quote_interval = 1
verification_timeout = 30
session_lifetime = 3600
session_create_rate_limit_per_ip = 100000
measured_boot_imports = []
measured_boot_policy_name = accept-all
severity_labels = ["emergency"]
severity_policy = [{{"event_id": ".*", "severity_label": "emergency"}}]
"#
        );
        let config = site.write("keylime.conf", config);
        let processes = ["verifier", "registrar"].map(|name| {
            let mut command = Command::new(python());
            command.args(["-c", LAUNCHER, name]).current_dir(site.path("")).process_group(0);
            command.env("KEYLIME_DIR", site.path(""));
            command.envs(
                ["VERIFIER", "REGISTRAR", "LOGGING"]
                    .map(|part| (format!("KEYLIME_{part}_CONFIG"), &config)),
            );
            spawn_into(&mut command, &File::create(site.path(&format!("{name}.log"))).unwrap())
        });
        let [verifier, registrar] = [verifier, registrar].map(|port| Curl::at(site, port));
        let admin = verifier.holding(&site.user("admin"));
        let keylime = Self { site, processes, verifier, registrar, admin };
        for port in [keylime.verifier.port, keylime.registrar.port] {
            poll(2 * DEADLINE, || TcpStream::connect(("127.0.0.1", port)).ok())
                .expect("Keylime never listened");
        }
        keylime
    }

    #[allow(dead_code, reason = "for the benchmark")]
    pub fn verifier_process(&self) -> Pid {
        Pid::from_raw(self.processes[0].id().try_into().unwrap())
    }

    /// The attestation key of a node that has activated its registration.
    pub fn registered_key(&self, id: &str) -> Option<String> {
        let reply =
            self.registrar.holding(&self.site.user("admin")).get(&format!("/v2.6/agents/{id}"));
        (reply.status == 200).then(|| reply.is(200)["results"]["aik_tpm"].as_str().unwrap().into())
    }

    /// What `keylime_tenant --push-model` sends. `runtime_policy` is for IMA.
    #[track_caller]
    pub fn enroll(
        &self,
        id: &str,
        key: &str,
        pcr_7: &str,
        runtime_policy: Option<&Value>,
        has_uefi_log: bool,
    ) {
        let mask = if runtime_policy.is_some() { "0x480" } else { "0x80" };
        let runtime_policy = runtime_policy.map(Value::to_string).unwrap_or_default();
        let body = json!({
            "ak_tpm": key,
            "tpm_policy": json!({"7": [pcr_7], "mask": mask}).to_string(),
            "runtime_policy": openssl::base64::encode_block(runtime_policy.as_bytes()),
            "mb_policy": has_uefi_log.then_some("{}"),
            "mb_policy_name": "",
            "metadata": "{}",
            "ima_sign_verification_keys": "",
            "revocation_key": "",
            "accept_tpm_hash_algs": ["sha256"],
            "accept_tpm_encryption_algs": ["rsa"],
            "accept_tpm_signing_algs": ["rsassa"],
        });
        self.admin.json("POST", &format!("/v2.6/agents/{id}"), &body).is(200);
    }

    /// `pass` or `fail`, or else null or `pending`. `index` counts from 0, or is `latest`.
    pub fn evaluation(&self, id: &str, index: &str) -> Value {
        let reply = self.admin.get(&format!("/v3.0/agents/{id}/attestations/{index}"));
        // Keylime answers this GET with 201.
        let status = if reply.status == 404 { 404 } else { 201 };
        reply.is(status)["data"]["attributes"]["evaluation"].take()
    }
}

impl Drop for Keylime<'_> {
    fn drop(&mut self) {
        for child in &mut self.processes {
            let _ = killpg(Pid::from_raw(child.id().try_into().unwrap()), Signal::SIGKILL);
            let _ = child.wait();
        }
        for name in ["verifier.log", "registrar.log"].iter().filter(|_| std::thread::panicking()) {
            let log = std::fs::read_to_string(self.site.path(name)).unwrap_or_default();
            let lines: Vec<_> = log.lines().collect();
            eprintln!("--- {name} ---\n{}", lines[lines.len().saturating_sub(30)..].join("\n"));
        }
    }
}
