//! An operator's shell on the server's machine, with Procura linked under MyProxy's names.

use std::ffi::OsString;
use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::process::Command;

use super::Site;
use super::process::{Finished, run};
use super::server::PROCURA;

pub const OPERATORS_PROGRAMS: &[&str] = &[
    "myproxy-server",
    "myproxy-admin-query",
    "myproxy-admin-load-credential",
    "myproxy-admin-change-pass",
];

impl Site {
    /// A `PATH` on which `names`, and `procura`, are the binary under test.
    pub fn path_with_links(&self, names: &[&str]) -> OsString {
        let links: PathBuf = tempfile::tempdir_in(self.path("")).unwrap().keep();
        for name in names.iter().chain(&["procura"]) {
            symlink(PROCURA, links.join(name)).unwrap();
        }
        let usual = std::env::var_os("PATH").unwrap();
        let all =
            [links].into_iter().chain(std::env::split_paths(&usual)).chain(["/usr/sbin".into()]);
        std::env::join_paths(all).unwrap()
    }

    /// Runs in the site's directory, and sees only the site's certificates.
    pub fn command(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command
            .current_dir(self.path(""))
            .env_clear()
            .env("PATH", self.path_with_links(OPERATORS_PROGRAMS))
            .env("HOME", self.path(""))
            .env("LOGNAME", "operator")
            .env("X509_CERT_DIR", &self.trust.path)
            .envs(self.peers_settings())
            .env("X509_USER_CERT", self.path("hostcert.pem"))
            .env("X509_USER_KEY", self.path("hostkey.pem"));
        command
    }

    /// `line` is split at spaces, so no argument may hold one.
    #[track_caller]
    pub fn shell(&self, line: &str, input: &str) -> Finished {
        let mut words = line.split(' ');
        run(self.command(words.next().unwrap()).args(words), input)
    }

    /// `procura admin` on the site's store.
    #[track_caller]
    pub fn admin(&self, task: &str) -> Finished {
        self.shell(&format!("procura admin -s store {task}"), "")
    }

    /// `user` or `user/name` for each credential that a query with `conditions` lists.
    #[track_caller]
    pub fn listed(&self, conditions: &str) -> Vec<String> {
        let json = self.admin(format!("query --json {conditions}").trim_end()).succeeds();
        let listings: Vec<serde_json::Value> = serde_json::from_str(&json).unwrap();
        let label = |listing: &serde_json::Value| {
            let parts = ["username", "name"].map(|field| listing[field].as_str());
            parts.into_iter().flatten().collect::<Vec<_>>().join("/")
        };
        listings.iter().map(label).collect()
    }
}
