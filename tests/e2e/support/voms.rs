//! A real VOMS server, with its database, and the files that name it.

use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicU16, Ordering};

use super::process::{Background, DEADLINE, poll, run};
use super::site::replace_file;
use super::{Credential, Draft, Site, dn};

/// Debian 12's, which speaks only XML.
pub const XML_SERVER: &str = "/usr/sbin/voms";

/// A newer one, which speaks REST too.
pub fn rest_server() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("target/peers/voms/sbin/voms")
}

/// `owner` is in `/NAME` and `/NAME/ops`, with the role `pilot` in the second. `guest` is only in
/// the first, and `suspended` is suspended.
pub struct Vo {
    pub name: String,
    pub port: u16,
    pub server: Background,
    _database: Background,
}

impl Vo {
    pub fn start(site: &Site, name: &str) -> Self {
        Self::start_with(site, name, XML_SERVER.as_ref(), &[])
    }

    /// Also installs its `.lsc` file and its line in `vomses`.
    pub fn start_with(site: &Site, name: &str, program: &Path, flags: &[&str]) -> Self {
        static NEXT_PORT: AtomicU16 = AtomicU16::new(15000);
        let (port, home) = (NEXT_PORT.fetch_add(1, Ordering::Relaxed), site.path(name));
        std::fs::create_dir_all(home.join("data")).unwrap();
        let socket = home.join("socket");
        let database = start_database(&home, &socket, name);

        let signer = Draft::host(&dn(&format!("voms.{name}.example"))).signed_by(&site.ca);
        replace_file(&home.join("cert.pem"), signer.cert_pem().as_bytes(), 0o644);
        replace_file(&home.join("key.pem"), signer.key_pem("").as_bytes(), 0o400);
        replace_file(&home.join("password"), b"unused\n", 0o640);
        let mut command = Command::new(program);
        command.args([
            "--debug",
            "--dbname=voms",
            "--username=root",
            "--sqlloc=/usr/lib/voms/libvomsmysql.so",
        ]);
        command.args([
            format!("--vo={name}"),
            format!("--port={port}"),
            format!("--uri=localhost:{port}"),
        ]);
        for (flag, path) in [
            ("mysql-socket", socket),
            ("passfile", home.join("password")),
            ("logfile", home.join("log")),
            ("x509_cert_dir", site.trust.path.clone()),
            ("x509_user_cert", home.join("cert.pem")),
            ("x509_user_key", home.join("key.pem")),
        ] {
            command.arg(format!("--{flag}={}", path.display()));
        }
        let server = Background::start(command.args(flags));
        let listening = poll(DEADLINE, || TcpStream::connect(("127.0.0.1", port)).ok());
        assert!(listening.is_some(), "{}", server.output());

        let this = Self { name: name.into(), port, server, _database: database };
        trust_signer(site, name, &this.subject());
        std::fs::create_dir_all(site.path("vomses")).unwrap();
        site.write(&format!("vomses/{name}"), this.line());
        this
    }

    pub fn subject(&self) -> String {
        dn(&format!("voms.{}.example", self.name))
    }

    pub fn line(&self) -> String {
        vomses_line(&self.name, self.port, &self.subject(), &self.name)
    }
}

pub fn vomses_line(alias: &str, port: u16, subject: &str, vo: &str) -> String {
    format!("\"{alias}\" \"localhost\" \"{port}\" \"{subject}\" \"{vo}\"\n")
}

pub fn trust_signer(site: &Site, vo: &str, subject: &str) {
    std::fs::create_dir_all(site.path(&format!("vomsdir/{vo}"))).unwrap();
    site.write(&format!("vomsdir/{vo}/localhost.lsc"), format!("{subject}\n{}\n", dn("Root CA")));
}

/// The lines with which a server adds attributes.
pub fn directives(site: &Site) -> String {
    format!(
        "allow_voms_attribute_requests true\nvoms_userconf {}/\n",
        site.path("vomses").display()
    )
}

fn start_database(home: &Path, socket: &Path, vo: &str) -> Background {
    let socket = format!("--socket={}", socket.display());
    let options = "--no-defaults --user=root --skip-networking --skip-grant-tables --skip-innodb --default-storage-engine=MyISAM";
    let mut command = Command::new("/usr/sbin/mariadbd");
    command
        .args(options.split(' '))
        .arg(&socket)
        .arg(format!("--datadir={}", home.join("data").display()));
    let database = Background::start(&mut command);

    let [ca, owner, guest, suspended] = ["Root CA", "owner", "guest", "suspended"].map(dn);
    let tables = format!(
        "CREATE DATABASE voms; USE voms;
        CREATE TABLE version (version INT); INSERT INTO version VALUES (3);
        CREATE TABLE ca (cid INT, subject_string TEXT); INSERT INTO ca VALUES (1, '{ca}');
        CREATE TABLE certificate (usr_id INT, subject_string TEXT, ca_id INT, suspended INT, suspended_reason TEXT);
        INSERT INTO certificate VALUES (1, '{owner}', 1, 0, ''), (2, '{guest}', 1, 0, ''), (3, '{suspended}', 1, 1, 'AUP not signed');
        CREATE TABLE groups (gid INT, dn TEXT); INSERT INTO groups VALUES (1, '/{vo}'), (2, '/{vo}/ops');
        CREATE TABLE roles (rid INT, role TEXT); INSERT INTO roles VALUES (1, 'pilot'), (2, 'admin');
        CREATE TABLE m (userid INT, gid INT, rid INT);
        INSERT INTO m VALUES (1, 1, NULL), (1, 2, NULL), (1, 2, 1), (2, 1, NULL), (3, 1, NULL);
        CREATE TABLE attributes (a_id INT, a_name TEXT);
        CREATE TABLE usr_attrs (u_id INT, a_id INT, a_value TEXT);
        CREATE TABLE group_attrs (g_id INT, a_id INT, a_value TEXT);
        CREATE TABLE role_attrs (g_id INT, r_id INT, a_id INT, a_value TEXT);"
    );
    let create = || run(Command::new("mariadb").args(["--no-defaults", &socket]), &tables);
    let created = poll(DEADLINE, || (create().code() == Some(0)).then_some(()));
    assert!(created.is_some(), "{}\n{}", create().output(), database.output());
    database
}

/// Runs one of VOMS's own programs, with the site's trust, `vomses` and `vomsdir`.
pub fn tool(site: &Site, program: &str) -> Command {
    let mut command = site.command(program);
    command.env_remove("X509_USER_CERT").env_remove("X509_USER_KEY");
    command.env("VOMS_USERCONF", site.path("vomses"));
    command
}

/// What `voms-proxy-info` finds.
#[track_caller]
pub fn listed_fqans(site: &Site, proxy: &Credential) -> Vec<String> {
    let file = site.write("inspected.pem", proxy.pem(""));
    let all = run(tool(site, "voms-proxy-info").args(["-all", "-file"]).arg(file), "").succeeds();
    assert!(!all.to_lowercase().contains("error") && !all.contains("WARNING"), "{all}");
    let fqans = all.lines().filter_map(|line| line.strip_prefix("attribute : "));
    fqans.map(|fqan| fqan.replace("/Role=NULL", "").replace("/Capability=NULL", "")).collect()
}

/// A proxy of `holder` from `voms-proxy-fake`, with whatever attributes `signer` cares to sign.
pub fn faked(site: &Site, holder: &Credential, signer: &Credential, flags: &str) -> Credential {
    let [holder_file, signer_file] = [("holder.pem", holder), ("signer.pem", signer)]
        .map(|(name, each)| site.write(name, each.pem("")));
    let mut command = tool(site, "voms-proxy-fake");
    command.args([
        "-rfc",
        "-bits",
        "2048",
        "-path-length",
        "9",
        "-uri",
        "localhost:15000",
        "-out",
        "faked.pem",
    ]);
    for (flag, file) in [
        ("-cert", &holder_file),
        ("-key", &holder_file),
        ("-hostcert", &signer_file),
        ("-hostkey", &signer_file),
    ] {
        command.arg(flag).arg(file);
    }
    run(command.args(flags.split(' ')), "").succeeds();
    Credential::from_pem(&std::fs::read(site.path("faked.pem")).unwrap(), "")
}
