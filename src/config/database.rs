//! `storage_url`: where PostgreSQL is, and how to know that it is the right one.
//!
//! No message here quotes the URL. When it is mistyped, any part may be the password.

use std::net::IpAddr;
use std::path::{Path, PathBuf};

use percent_encoding::percent_decode_str;
use tokio_postgres::config::{Host, SslMode};

use super::line::Line;

/// Where distributions keep their CAs. The OpenSSL that is built in knows none of them.
const SYSTEM_ROOTS: [&str; 3] = [
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/ssl/ca-bundle.pem",
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Database {
    /// Its `Debug` hides the password.
    pub connection: tokio_postgres::Config,
    pub tls: Option<DatabaseTls>,
    pub password_file: Option<PathBuf>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DatabaseTls {
    pub roots: PathBuf,
    pub checks_host_name: bool,
    /// A certificate and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
}

/// The parameters that libpq has and the driver lacks.
#[derive(Default)]
struct Ours {
    mode: Option<String>,
    roots: Option<PathBuf>,
    certificate: Option<PathBuf>,
    key: Option<PathBuf>,
    password_file: Option<PathBuf>,
}

impl Line<'_> {
    pub(super) fn database(&self) -> Result<Database, String> {
        let url = str::from_utf8(self.value()?).map_err(|_| "the URL must be UTF-8")?;
        Ok(Database::parse(url, self.base())?)
    }
}

impl Database {
    /// Relative paths start from `base`.
    pub fn parse(url: &str, base: &Path) -> Result<Self, &'static str> {
        if !["postgres://", "postgresql://"].iter().any(|scheme| url.starts_with(scheme)) {
            return Err("the URL must begin with postgres://");
        }
        let (place, query) = url.split_once('?').unwrap_or((url, ""));
        if place.matches('@').count() > 1 || query.contains('@') {
            return Err("write @ as %40 and ? as %3F in a password or a parameter");
        }
        let mut ours = Ours::default();
        let theirs: Vec<_> = query.split('&').filter(|pair| !ours.take(pair, base)).collect();
        let mut connection: tokio_postgres::Config = format!("{place}?{}", theirs.join("&"))
            .parse()
            .map_err(|_| "the URL has a bad port or an unknown parameter; write it as postgres://USER:PASSWORD@HOST:PORT/DATABASE")?;
        if connection.get_hosts().is_empty() {
            return Err("the URL names no host; for a local socket add ?host=/run/postgresql");
        }
        let is_local = connection.get_hosts().iter().all(is_local)
            && connection.get_hostaddrs().iter().all(IpAddr::is_loopback);
        let password_file = ours.password_file.take();
        let tls = ours.tls(is_local)?;
        connection.ssl_mode(if tls.is_some() { SslMode::Require } else { SslMode::Disable });
        Ok(Self { connection, tls, password_file })
    }
}

impl Ours {
    /// Says whether `pair` was ours.
    fn take(&mut self, pair: &str, base: &Path) -> bool {
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        let value = percent_decode_str(value).decode_utf8_lossy();
        let path = std::path::absolute(base.join(&*value)).ok();
        match name {
            "" => {}
            "sslmode" => self.mode = Some(value.into()),
            "sslrootcert" if value == "system" => {
                self.mode = self.mode.take().or(Some("verify-full".into()))
            }
            "sslrootcert" => self.roots = path,
            "sslcert" => self.certificate = path,
            "sslkey" => self.key = path,
            "password_file" => self.password_file = path,
            _ => return false,
        }
        true
    }

    fn tls(self, is_local: bool) -> Result<Option<DatabaseTls>, &'static str> {
        let checks_host_name = match self.mode.as_deref() {
            None if is_local && self.roots.is_none() && self.certificate.is_none() => {
                return Ok(None);
            }
            Some("disable") => return Ok(None),
            None | Some("verify-full" | "require") => true,
            Some("verify-ca") if self.roots.is_some() => false,
            Some("verify-ca") => {
                return Err(
                    "sslmode=verify-ca needs sslrootcert, or any public certificate would do",
                );
            }
            Some(_) => {
                return Err(
                    "sslmode must be verify-full, verify-ca, require or disable; there is no falling back to plain text",
                );
            }
        };
        let system = || SYSTEM_ROOTS.iter().map(PathBuf::from).find(|bundle| bundle.exists());
        let roots =
            self.roots.or_else(system).ok_or("name the database's CA with sslrootcert=FILE")?;
        if self.certificate.is_some() != self.key.is_some() {
            return Err("sslcert and sslkey go together");
        }
        Ok(Some(DatabaseTls { roots, checks_host_name, identity: self.certificate.zip(self.key) }))
    }
}

fn is_local(host: &Host) -> bool {
    match host {
        Host::Unix(_) => true,
        Host::Tcp(name) => {
            name == "localhost" || name.parse().is_ok_and(|address: IpAddr| address.is_loopback())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;

    fn parse(url: &str) -> Result<Database, &'static str> {
        Database::parse(url, Path::new("/base"))
    }

    #[test]
    fn a_database_elsewhere_is_verified_unless_that_is_turned_off() {
        for (url, checks_host_name) in [
            ("postgres://u@127.0.0.1/d", None),
            ("postgres://u@/d?host=/run/postgresql", None),
            ("postgres://u@db.example.org/d?sslmode=disable", None),
            ("postgres://u@localhost,db.example.org/d?sslrootcert=ca.pem", Some(true)),
            ("postgres://u@localhost/d?sslrootcert=ca.pem&connect_timeout=1", Some(true)),
            ("postgres://u@db.example.org/d?sslmode=require&sslrootcert=ca.pem", Some(true)),
            ("postgres://u@db.example.org/d?sslmode=verify-ca&sslrootcert=ca.pem", Some(false)),
        ] {
            assert_eq!(
                parse(url).unwrap().tls.map(|tls| tls.checks_host_name),
                checks_host_name,
                "{url}"
            );
        }
        assert!(
            !parse("postgres://u@db.example.org/d").is_ok_and(|database| database.tls.is_none())
        );
        for mode in ["prefer", "allow", "verify-ca", "verify_full"] {
            assert!(parse(&format!("postgres://u@h/d?sslmode={mode}")).is_err());
        }
    }

    #[test]
    fn no_mistake_shows_the_password() {
        for line in [
            "storage_url postgres://u:telltale@localhost/d",
            "storage_url postgres://u:x@telltale@localhost/d",
            "storage_url postgres://u:x?telltale=1@localhost/d",
            "storage_url postgres://u:telltale/d",
            "storage_url postgres://u:x telltale@localhost/d",
            "storage_url mysql://u:telltale@localhost/d",
            "storage_url=postgres://u:telltale@localhost/d",
            "storage_uri postgres://u:telltale@localhost/d",
            "postgres://u:telltale@localhost/d",
        ] {
            let read = Config::survey(Path::new("config"), line.as_bytes());
            assert!(!format!("{read:?}").contains("telltale"), "{line}");
            // Carrying on with an empty sled would look like losing every credential.
            assert!(read.0.database.is_some() || !read.1.is_empty(), "{line}");
        }
    }
}
