//! The Debian package on a system of its own, under real systemd.

mod guides;
mod lifecycle;
mod manual;

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::support::peers::{require, system_image};
use crate::support::process::{Background, DEADLINE, Finished, poll, run, run_for};
use crate::support::server::PROCURA;
use crate::support::*;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
const HOST: &str = "myproxy.example.org";
const EXPORT_PASSPHRASE: &str = "from the browser";

/// Booted from an image that it cannot change, with a network of its own. It has Debian's MyProxy,
/// and the account `owner`, whose home holds what the guides ask a reader to have.
struct Machine {
    /// Mounted at `/given`.
    _site: Site,
    init: Pid,
    nspawn: Background,
}

impl Machine {
    fn boot() -> Self {
        let site = Site::new();
        site.install_host(&Draft::host(&dn(HOST)).host_name(HOST).signed_by(&site.ca));
        site.write("user.pem", site.user("owner").pem(""));
        let mut build = site.command("sh");
        let script = format!(
            "'{ROOT}/scripts/build-deb' --binary '{PROCURA}' --output .; cp -r '{ROOT}/testdata/format-1' .
            openssl pkcs12 -export -in user.pem -out certificate.p12 -passout 'pass:{EXPORT_PASSPHRASE}'"
        );
        run(build.args(["-ec", &script]).env("DPKG_DEB_COMPRESSOR_TYPE", "none"), "").succeeds();

        let mut nspawn = Command::new("systemd-nspawn");
        let name = site.path("").file_name().unwrap().to_str().unwrap().to_owned();
        nspawn.args([
            "--quiet",
            "--boot",
            "--volatile=overlay",
            "--private-network",
            "--register=no",
            "--keep-unit",
        ]);
        nspawn.args([
            "--console=passive",
            "--resolv-conf=off",
            "--link-journal=no",
            "--machine",
            &name,
        ]);
        nspawn
            .arg("--directory")
            .arg(system_image())
            .arg(format!("--bind-ro={}:/given", site.path("").display()));
        let nspawn = Background::start(&mut nspawn);
        let init = poll(DEADLINE, || {
            let children =
                fs::read_to_string(format!("/proc/{0}/task/{0}/children", nspawn.id())).ok()?;
            let is_up = |pid: &&str| {
                Path::new(&format!("/proc/{pid}/root/run/systemd/private")).exists()
                    && Path::new(&format!("/proc/{pid}/root/given")).exists()
            };
            children.split_whitespace().find(is_up)?.parse().ok()
        });
        let init = Pid::from_raw(init.unwrap_or_else(|| panic!("no boot: {}", nspawn.output())));
        let machine = Self { _site: site, init, nspawn };
        machine.root(&format!(
            "systemctl is-system-running --wait || true
            echo \"127.0.0.1 localhost {HOST} $(hostname)\" >/etc/hosts
            useradd --create-home owner; echo 'owner ALL=NOPASSWD: ALL' >/etc/sudoers.d/owner
            install -D -m 644 -t /etc/grid-security/certificates /given/certificates/*
            cd /given; install -m 600 -o owner host*.pem certificate.p12 /home/owner
            chmod 755 /home/owner; install -m 644 procura_*.deb /home/owner"
        ));
        machine
    }

    #[track_caller]
    fn attempt(&self, account: &str, script: &str, typed: &str) -> Finished {
        let mut enter = Command::new("nsenter");
        enter.env_clear().env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin");
        enter.args([
            "--all",
            "--target",
            &self.init.to_string(),
            "setsid",
            "--wait",
            "runuser",
            "--login",
            account,
        ]);
        enter.args(["--shell", "/bin/bash", "--command", &format!("set -eo pipefail\n{script}")]);
        run_for(Duration::from_secs(300), &mut enter, typed)
    }

    #[track_caller]
    fn root(&self, script: &str) -> String {
        self.attempt("root", script, "").succeeds()
    }

    /// Runs each `sh` block as it is written, and expects each line of a `text` block in what they print.
    #[track_caller]
    fn follow(&self, guide: &str, typed: &[&str]) {
        let output =
            self.attempt("owner", &blocks(guide, "sh"), &(typed.join("\n") + "\n")).succeeds();
        assert_shows(&output, &blocks(guide, "text"));
    }

    fn set_up_as_the_guide_says(&self) {
        self.root("dpkg --purge myproxy-server");
        self.follow(section(include_str!("../../../docs/guide/admin.md"), "A new site"), &[]);
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.attempt("root", "journalctl --lines 30", "").output());
        }
        // The kernel then ends all else in the container.
        kill(self.init, Signal::SIGKILL).unwrap();
        self.nspawn.wait();
    }
}

fn section<'a>(page: &'a str, title: &str) -> &'a str {
    page.split("\n## ").find(|section| section.starts_with(title)).unwrap()
}

#[track_caller]
fn blocks(page: &str, kind: &str) -> String {
    let all = page.split("```").filter_map(|part| part.strip_prefix(kind)?.strip_prefix('\n'));
    Some(all.collect::<String>()).filter(|text| !text.is_empty()).expect("no such block")
}

/// An ellipsis stands for anything, and a time of day for any other.
#[track_caller]
fn assert_shows(output: &str, lines: &str) {
    let lines = regex::Regex::new(r"\d+:\d\d:\d\d").unwrap().replace_all(lines, "…");
    for line in lines.lines() {
        let pattern = format!("(?m)^{}$", regex::escape(line).replace('…', ".*"));
        assert!(
            regex::Regex::new(&pattern).unwrap().is_match(output),
            "{line}\nis not in\n{output}"
        );
    }
}
