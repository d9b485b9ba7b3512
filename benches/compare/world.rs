//! What every scenario starts from: one PKI, its people, and a way to install either server.

use std::fs::{self, DirBuilder};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::Options;
use crate::caller::Caller;
use crate::support::peers::{IGTF_ROOTS, Peer};
use crate::support::process::run_for;
use crate::support::{Credential, Draft, OPEN, Proxy, Server, Site, dn};
use crate::usage::PATIENCE;

pub struct World {
    quick: bool,
    pub million: bool,
    program: PathBuf,
    /// What Procura's config holds besides the policy that both servers share.
    extra_config: String,
    ca: Credential,
    host: Credential,
    /// Whose credentials are stored.
    pub user: Credential,
    /// Shows a proxy of the user's certificate, as `myproxy-init` and `myproxy-info` do.
    pub owner: Caller,
    /// Shows a certificate of its own.
    pub portal: Caller,
}

impl World {
    pub fn new(options: &Options) -> Self {
        let has_peers = Peer::Reference.is_usable() && Peer::IgtfRoots.is_usable();
        assert!(has_peers, "run scripts/install-peers first");
        let ca = Draft::authority(&dn("Root CA")).self_signed();
        let [user, portal] = ["owner", "portal"].map(|role| Draft::user(&dn(role)).signed_by(&ca));
        Self {
            quick: options.quick,
            million: options.million,
            program: fs::canonicalize(&options.server).expect("no such --server"),
            extra_config: options.config.iter().map(|line| format!("{line}\n")).collect(),
            host: Draft::host(&dn("localhost")).signed_by(&ca),
            owner: Caller::new(user.proxy(Proxy::Full)),
            portal: Caller::new(portal),
            user,
            ca,
        }
    }

    /// `full`, or a tenth of it in a quick run.
    pub fn scaled(&self, full: usize) -> usize {
        if self.quick { full.div_ceil(10) } else { full }
    }

    /// An installation with an empty store, which trusts the IGTF's CAs and ours.
    pub fn site(&self) -> Site {
        let site = Site::under(self.ca.clone());
        site.install_host(&self.host);
        site.trust.revoke(&self.ca, &[]);
        for file in fs::read_dir(IGTF_ROOTS).unwrap().map(Result::unwrap) {
            fs::copy(file.path(), site.trust.path.join(file.file_name())).unwrap();
        }
        DirBuilder::new().mode(0o700).create(site.path("store")).unwrap();
        site
    }

    pub fn reference<'a>(&self, site: &'a Site) -> Server<'a> {
        Server::reference(site, OPEN)
    }

    pub fn procura<'a>(&self, site: &'a Site) -> Server<'a> {
        self.procura_with(site, "")
    }

    pub fn procura_with<'a>(&self, site: &'a Site, lines: &str) -> Server<'a> {
        Server::built_at(&self.program, site, &(self.config() + lines))
    }

    /// The reference on the first site, and Procura on the second.
    pub fn both<'a>(&self, [theirs, ours]: &'a [Site; 2]) -> [Server<'a>; 2] {
        [self.reference(theirs), self.procura(ours)]
    }

    /// Runs `procura admin TASK DIRECTORY` on the store of `site`.
    pub fn admin(&self, site: &Site, task: &str, directory: &Path) {
        self.admin_with(site, "", task, directory);
    }

    pub fn admin_with(&self, site: &Site, lines: &str, task: &str, directory: &Path) {
        site.configure(&(self.config() + lines));
        let mut command = Command::new(&self.program);
        command.current_dir(site.path("")).env("X509_CERT_DIR", &site.trust.path);
        command.args(["admin", "-c", "server.config", "-s", "store", task]).arg(directory);
        run_for(PATIENCE, &mut command, "").succeeds();
    }

    fn config(&self) -> String {
        format!("{OPEN}{}", self.extra_config)
    }
}
