//! The Debian package, built from the binary under test and tried outside the checkout.

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::support::operator::OPERATORS_PROGRAMS;
use crate::support::peers::require;
use crate::support::process::{Finished, run};
use crate::support::server::PROCURA;

const BUILD_DEB: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/build-deb");
const UNIT: &str = "usr/lib/systemd/system/myproxy-server.service";
const CONFIG: &str = "etc/myproxy-server.config";

/// A scratch directory with `procura.deb`, and a `root` to put it in.
struct Machine(TempDir);

impl Machine {
    fn new() -> Self {
        let machine = Self(tempfile::tempdir().unwrap());
        machine.sh(&format!("mv \"$('{BUILD_DEB}' --binary '{PROCURA}' --output .)\" procura.deb"));
        machine.sh("mkdir -p root/usr/lib root/var/lib/dpkg");
        symlink("usr/lib", machine.path("lib")).unwrap();
        machine
    }

    fn path(&self, inside_root: &str) -> PathBuf {
        self.0.path().join("root").join(inside_root)
    }

    #[track_caller]
    fn attempt(&self, script: &str) -> Finished {
        let mut shell = Command::new("bash");
        shell.args(["-ec", script]).current_dir(&self.0).env_clear();
        shell.env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin").env("LANG", "C.UTF-8");
        shell.env("HOME", self.0.path()).env("TMPDIR", self.0.path());
        run(shell.env("DPKG_DEB_COMPRESSOR_TYPE", "none"), "")
    }

    #[track_caller]
    fn sh(&self, script: &str) -> String {
        self.attempt(script).succeeds()
    }

    /// The maintainer scripts run here, and keep to `DPKG_ROOT`.
    #[track_caller]
    fn dpkg(&self, action: &str) -> String {
        let scratch = "--root \"$PWD/root\" --log /dev/null --force-script-chrootless";
        self.sh(&format!("dpkg {scratch} --force-depends {action}"))
    }

    /// Debian's packages with their real files, but not their scripts, which would touch this machine.
    fn install_myproxy(&self) {
        self.sh(r#"for name in myproxy myproxy-server myproxy-admin; do
            mkdir -p $name/DEBIAN
            dpkg-query --listfiles $name | while read -r file; do
                if [ -f "$file" ]; then cp --parents "$file" $name; fi
            done
            dpkg-query --status $name | grep -E '^(Package|Version|Architecture|Maintainer|Description):' \
                >$name/DEBIAN/control
            (cd $name && find . -path './etc/*' -type f | cut -c2- >DEBIAN/conffiles)
            dpkg-deb --build $name
        done"#);
        self.dpkg("--install myproxy.deb myproxy-server.deb myproxy-admin.deb");
    }

    fn fingerprint(&self, directories: &str) -> String {
        self.sh(&format!("cd root; find {directories} ! -type d | sort | xargs md5sum"))
    }

    fn assert_procura_serves(&self) {
        for name in OPERATORS_PROGRAMS {
            assert!(self.sh(&format!("root/usr/sbin/{name} -V")).contains("Procura"), "{name}");
        }
        assert!(fs::read_to_string(self.path(UNIT)).unwrap().contains("Procura"));
    }

    fn check_unit(&self) {
        // `verify` looks for the programs and units that this one names.
        self.sh(
            "cp -rn /lib/systemd/system root/usr/lib/systemd; install -D /bin/kill root/bin/kill",
        );
        for (name, threshold) in [("myproxy-server.service", 15), ("procura-agent.service", 20)] {
            let verify = format!("systemd-analyze verify --root \"$PWD/root\" --man=no {name}");
            assert_eq!(self.sh(&verify), "");
            // Exposure is out of 100, and Debian's unit has over 90.
            let security =
                format!("systemd-analyze security --offline=yes --threshold={threshold}");
            self.sh(&format!("{security} root/usr/lib/systemd/system/{name}"));
        }
    }

    fn check_pages(&self) {
        let mut pages = vec![
            ("1", "procura", "procura-admin(1)"),
            ("1", "procura-serve", "MYPROXY_SERVER_PORT"),
            ("1", "procura-admin-purge", "procura admin purge --grace 720"),
            ("1", "procura-logon", "EXAMPLES"),
            ("5", "myproxy-server.config", "token_issuer NAME URL"),
            ("5", "myproxy-server.config", "Default: 1048576"),
        ];
        pages.extend(OPERATORS_PROGRAMS.iter().map(|name| ("8", *name, "--storage")));
        for (section, name, words) in pages {
            let page = self.sh(&format!(
                "zcat root/usr/share/man/man{section}/{name}.{section}.gz | groff -man -Tascii -P-cbou"
            ));
            assert!(page.contains(words) && page.contains("Procura Manual"), "{page}");
            assert!(!page.contains("furnish") && !page.contains("as-the-daemon"), "{page}");
        }
        let warnings =
            "for page in root/usr/share/man/*/*; do zcat $page | groff -k -man -ww -z; done";
        assert_eq!(self.sh(warnings), "");
    }

    fn check_completions(&self) {
        for (typed, completed) in [
            ("procura adm", "admin"),
            ("procura admin purge --gr", "--grace"),
            ("myproxy-server --pid", "--pidfile"),
            ("procura furn", ""),
            ("myproxy-server --as-the", ""),
        ] {
            let name = typed.split(' ').next().unwrap();
            let bash = self.sh(&format!(
                r#". root/usr/share/bash-completion/completions/{name}
                COMP_WORDS=({typed}); COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1))
                $(complete -p {name} | grep -oP '(?<=-F )\S+') \
                    {name} "${{COMP_WORDS[-1]}}" "${{COMP_WORDS[-2]}}" || true
                echo "${{COMPREPLY[@]}}""#
            ));
            assert_eq!(bash.trim(), completed, "bash: {typed}");
            let fish = self.sh(&format!(
                "fish --no-config -c 'source root/usr/share/fish/vendor_completions.d/{name}.fish
                complete -C \"{typed}\"' | cut -f1"
            ));
            assert_eq!(fish.trim(), completed, "fish: {typed}");
            let zsh = format!("root/usr/share/zsh/vendor-completions/_{name}");
            assert!(self.sh(&format!("zsh -n {zsh}; cat {zsh}")).contains(completed));
        }
    }
}

#[test]
fn the_unpacked_package_runs_the_demo_and_has_a_unit_pages_and_completions() {
    require!(Packaging);
    let machine = Machine::new();
    machine.sh("dpkg-deb --extract procura.deb root");
    assert!(machine.sh("root/usr/bin/procura demo --once").contains("verified it up to the CA"));
    assert_eq!(machine.sh("ls root/usr/bin"), "procura\n");
    machine.assert_procura_serves();
    machine.check_unit();
    machine.check_pages();
    machine.check_completions();
}

#[test]
fn the_package_takes_myproxys_place_and_gives_it_back() {
    require!(Packaging);
    require!(Reference);
    require!(Root);
    let machine = Machine::new();
    machine.install_myproxy();
    machine.sh(&format!("echo '# The site was here.' >>root/{CONFIG}"));
    let myproxy = || machine.fingerprint(&format!("usr {CONFIG}"));
    let before = myproxy();

    for _install_then_upgrade in 0..2 {
        machine.dpkg("--install procura.deb");
        machine.assert_procura_serves();
        assert!(machine.path("usr/sbin/myproxy-test").exists());
    }
    machine.dpkg("--install myproxy-server.deb myproxy-admin.deb");
    machine.assert_procura_serves();

    machine.dpkg("--remove procura");
    assert_eq!(myproxy(), before);
    assert_eq!(fs::read_to_string(machine.path("var/lib/dpkg/diversions")).unwrap(), "");
}

#[test]
fn no_purge_deletes_the_config_a_store_a_seal_key_or_the_account() {
    require!(Packaging);
    require!(Reference);
    require!(Root);
    let machine = Machine::new();
    machine.install_myproxy();
    machine.dpkg("--install procura.deb");
    let account = machine.sh("grep ^myproxy: root/etc/passwd | cut -d: -f3");
    for directory in ["var/lib/myproxy", "etc/procura"] {
        let found = fs::metadata(machine.path(directory)).unwrap();
        assert_eq!((found.uid(), found.mode() & 0o777), (account.trim().parse().unwrap(), 0o700));
        fs::write(machine.path(directory).join("seal.key"), directory).unwrap();
    }
    machine.sh("install -D /dev/null root/var/lib/myproxy/procura.db/id/db");
    let kept = || machine.fingerprint(&format!("var/lib/myproxy etc/procura etc/passwd {CONFIG}"));
    let before = kept();

    machine.dpkg("--purge myproxy-admin myproxy-server");
    machine.assert_procura_serves();
    assert!(machine.dpkg("--purge procura").contains("procura admin export"));
    assert_eq!(kept(), before);
}

#[test]
fn only_procura_is_packaged() {
    require!(Packaging);
    let output = tempfile::tempdir().unwrap();
    for (binary, why) in [("/bin/true", "not a procura binary"), ("/nowhere", "no such file")] {
        let mut build = Command::new(BUILD_DEB);
        run(build.args(["--binary", binary, "--output"]).arg(output.path()), "").fails_with(why);
    }
    assert_eq!(fs::read_dir(&output).unwrap().count(), 0);
}

#[test]
fn furnishing_can_be_repeated_and_replaces_no_program() {
    let prefix = tempfile::tempdir().unwrap();
    let path = |name: &str| Path::join(prefix.path(), name);
    let furnish = || run(Command::new(PROCURA).arg("furnish").arg(prefix.path()), "");
    furnish().fails_with("bin/procura");

    fs::create_dir(path("bin")).unwrap();
    symlink(PROCURA, path("bin/procura")).unwrap();
    furnish().succeeds();
    furnish().succeeds();

    fs::remove_file(path("sbin/myproxy-server")).unwrap();
    fs::write(path("sbin/myproxy-server"), "MyProxy's").unwrap();
    furnish().fails_with("sbin/myproxy-server");
    assert_eq!(fs::read_to_string(path("sbin/myproxy-server")).unwrap(), "MyProxy's");
}
