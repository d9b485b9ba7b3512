//! Other people's MyProxy clients, run so that they see only the test's own files.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;

use super::process::{Finished, run};
use super::{Credential, Server, dn};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// Ends a test early if `$peer` is not installed, or fails it if `PROCURA_REQUIRE_PEERS=1`.
macro_rules! require {
    ($peer:ident) => {
        if !$crate::support::peers::Peer::$peer.is_usable() {
            return;
        }
    };
}
pub(crate) use require;

#[derive(Clone, Copy, Debug)]
pub enum Peer {
    C,
    /// Debian's server, admin tools and test suite.
    Reference,
    Java,
    Python,
    OpenSsl,
    /// With `jq` and `openssl`.
    Curl,
    Chromium,
    Strace,
    Arc,
    Pam,
    ConfigManual,
    IgtfRoots,
    /// What builds a Debian package, and what reads its unit, pages and completions.
    Packaging,
    /// A system to boot with `systemd-nspawn`, and root.
    Systemd,
    Voms,
    /// With its database, and root for a network of the test's own.
    VomsServer,
    /// From conda-forge, since Debian 12's speaks no REST.
    VomsRestServer,
    /// SoftHSM, OpenLDAP, Kerberos and Cyrus SASL, and root as for [`Peer::VomsServer`].
    SiteServices,
    /// swtpm and tpm2-tools, with curl.
    Tpm,
    /// npm's `oidc-provider`, with curl.
    Issuer,
    /// With [`Peer::Tpm`].
    Keylime,
    /// Built by a plain `cargo test`, but not by one with `--test`.
    Examples,
    Ipv6,
    /// The right to mount a file system that nobody else sees.
    PrivateMounts,
    /// The right to act as another account.
    Root,
}

pub const IGTF_ROOTS: &str = "/usr/share/igtf-policy/classic";

impl Peer {
    pub fn is_usable(self) -> bool {
        let present = match self {
            Self::C => on_path("myproxy-logon") && on_path("grid-proxy-init"),
            Self::Reference => ["myproxy-server", "myproxy-test"]
                .iter()
                .all(|name| Path::new("/usr/sbin").join(name).exists()),
            Self::Root => nix::unistd::geteuid().is_root(),
            Self::PrivateMounts => Command::new("unshare")
                .args(["-rm", "true"])
                .output()
                .is_ok_and(|ran| ran.status.success()),
            Self::Voms => on_path("voms-proxy-init"),
            Self::VomsServer | Self::SiteServices | Self::Systemd if !Self::Root.is_usable() => {
                return false;
            }
            Self::VomsServer => [super::voms::XML_SERVER, "/usr/sbin/mariadbd"]
                .iter()
                .all(|path| Path::new(path).exists()),
            Self::SiteServices => {
                on_path("softhsm2-util")
                    && ["slapd", "krb5kdc", "saslpasswd2"]
                        .iter()
                        .all(|name| Path::new("/usr/sbin").join(name).exists())
            }
            Self::Systemd => on_path("systemd-nspawn") && system_image().join("etc/ready").exists(),
            Self::VomsRestServer => super::voms::rest_server().exists(),
            Self::Tpm => {
                ["swtpm_setup", "tpm2_quote", "evmctl", "curl", "openssl"].into_iter().all(on_path)
            }
            Self::Issuer => on_path("node") && on_path("curl") && super::issuer::script().exists(),
            Self::Keylime => Self::Tpm.is_usable() && super::keylime::python().exists(),
            Self::Examples => example("portal").exists(),
            Self::Java => on_path("javac") && jars().iter().all(|jar| jar.exists()),
            Self::Python => python().exists(),
            Self::OpenSsl => on_path("openssl"),
            Self::Curl => ["curl", "jq", "openssl"].into_iter().all(on_path),
            Self::Chromium => on_path("chromium"),
            Self::Arc => on_path("arcproxy"),
            Self::Strace => on_path("strace"),
            Self::Pam => Path::new("/etc/pam.d").exists(),
            Self::ConfigManual => config_manual().exists(),
            Self::Packaging => ["dpkg-shlibdeps", "systemd-analyze", "groff", "zsh", "fish"]
                .into_iter()
                .all(on_path),
            Self::IgtfRoots => Path::new(IGTF_ROOTS).exists(),
            Self::Ipv6 => std::net::TcpListener::bind("[::1]:0").is_ok(),
        };
        if !present {
            let required = std::env::var_os("PROCURA_REQUIRE_PEERS").is_some_and(|on| on == "1");
            // A developer need not run the tests as root, or have micromamba, but CI does.
            let excused = matches!(self, Self::Root | Self::VomsRestServer)
                && std::env::var_os("CI").is_none();
            assert!(!required || excused, "missing peer: {self:?}");
            // Not `eprintln!`, which the harness hides when a test passes.
            let test = std::thread::current().name().unwrap_or("").to_owned();
            let notice = format!("skipped {test}: missing peer {self:?} (see scripts/test)\n");
            std::io::Write::write_all(&mut std::io::stderr(), notice.as_bytes()).unwrap();
        }
        present
    }
}

/// One person's account: a home directory, and perhaps a certificate.
pub struct Account<'a> {
    server: &'a Server<'a>,
    home: PathBuf,
    pub cert_dir: PathBuf,
    /// The server's, or a relay's.
    pub port: u16,
}

impl<'a> Account<'a> {
    pub fn anonymous(server: &'a Server<'a>) -> Self {
        let home = tempfile::tempdir_in(server.site.path("")).unwrap().keep();
        let cert_dir = server.site.trust.path.clone();
        Self { server, home, cert_dir, port: server.address.port() }
    }

    /// Has `usercert.pem` and `userkey.pem`, and a proxy of them in `proxy.pem`.
    pub fn of(server: &'a Server<'a>, user: &Credential) -> Self {
        let account = Self::anonymous(server);
        account.write("usercert.pem", &user.cert_pem());
        account.write("userkey.pem", &user.key_pem(""));
        account.write("proxy.pem", &user.proxy(super::Proxy::Full).pem(""));
        account
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.home.join(name)
    }

    pub fn write(&self, name: &str, contents: &str) {
        super::site::replace_file(&self.path(name), contents.as_bytes(), 0o600);
    }

    /// Reads a proxy file that a client wrote.
    pub fn credential(&self, name: &str) -> Credential {
        Credential::from_pem(&std::fs::read(self.path(name)).unwrap(), "")
    }

    /// Runs a C client. `line` is split at spaces, so no argument may hold one.
    #[track_caller]
    pub fn shell(&self, line: &str, input: &str) -> Finished {
        let mut words = line.split(' ');
        run(self.command(words.next().unwrap()).args(words), input)
    }

    #[track_caller]
    pub fn java(&self, arguments: &[&str]) -> Finished {
        self.java_class("Driver", arguments)
    }

    #[track_caller]
    pub fn java_class(&self, class: &str, arguments: &[&str]) -> Finished {
        let mut command = self.command("java");
        command
            .args(["-XX:TieredStopAtLevel=1", "-XX:-UsePerfData", "-cp"])
            .arg(class_path(java_driver()))
            .arg(format!("-Duser.home={}", self.home.display()))
            .arg(format!("-DX509_CERT_DIR={}", self.cert_dir.display()));
        run(command.arg(class).args(arguments), "")
    }

    #[track_caller]
    pub fn python(&self, arguments: &[&str]) -> Finished {
        let mut command = self.command(python());
        command.arg(Path::new(ROOT).join("tests/peers/driver.py"));
        run(command.args(arguments), "")
    }

    /// Every credential variable is set even if its file is absent. Left unset, clients would
    /// fall back on the real user's proxy in `/tmp` and the real host's key.
    pub fn command(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = Command::new(program);
        command
            .current_dir(&self.home)
            .env_clear()
            .env("PATH", self.server.site.path_with_links(&[]))
            .env("HOME", &self.home)
            .env("LOGNAME", "account")
            .env("MYPROXY_SERVER", self.host())
            .env("MYPROXY_SERVER_PORT", self.port.to_string())
            .env("MYPROXY_SERVER_DN", dn("localhost"))
            .env("X509_CERT_DIR", &self.cert_dir)
            .env("X509_USER_CERT", self.path("usercert.pem"))
            .env("X509_USER_KEY", self.path("userkey.pem"))
            .env("X509_USER_PROXY", self.path("proxy.pem"));
        command
    }

    fn host(&self) -> String {
        self.server.address.ip().to_string()
    }
}

/// The installed page, or else the one that `scripts/install-peers` unpacks.
pub fn config_manual() -> PathBuf {
    const PAGE: &str = "usr/share/man/man5/myproxy-server.config.5.gz";
    let installed = Path::new("/").join(PAGE);
    if installed.exists() {
        installed
    } else {
        Path::new(ROOT).join("target/peers/manual").join(PAGE)
    }
}

pub fn system_image() -> PathBuf {
    Path::new(ROOT).join("target/peers/system")
}

pub fn example(name: &str) -> PathBuf {
    Path::new(super::server::PROCURA).with_file_name("examples").join(name)
}

fn on_path(program: &str) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    std::env::split_paths(&path).any(|directory| directory.join(program).is_file())
}

/// Where `scripts/install-peers` puts the Python client.
fn python() -> PathBuf {
    Path::new(ROOT).join("target/peers/venv/bin/python")
}

fn jars() -> Vec<PathBuf> {
    let names = include_str!("../../peers/jars.txt");
    names.lines().map(PathBuf::from).collect()
}

fn class_path(classes: &Path) -> std::ffi::OsString {
    std::env::join_paths(jars().into_iter().chain([classes.to_owned()])).unwrap()
}

/// Compiles the driver once, and returns the directory of its classes.
fn java_driver() -> &'static Path {
    static CLASSES: OnceLock<PathBuf> = OnceLock::new();
    CLASSES.get_or_init(|| {
        let classes = Path::new(env!("CARGO_TARGET_TMPDIR")).join("java");
        let mut javac = Command::new("javac");
        javac.arg("-cp").arg(class_path(&classes));
        javac.arg("-d").arg(&classes);
        let source = |name| Path::new(ROOT).join("tests/peers").join(name);
        javac.args(["Driver.java", "PlainLogon.java"].map(source));
        run(&mut javac, "").succeeds();
        classes
    })
}
