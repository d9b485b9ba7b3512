//! `storage_url`: where PostgreSQL is, and how to know that it is the right one.
//!
//! No message here quotes the URL. When it is mistyped, any part may be the password.

mod url;

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::net::IpAddr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use tokio_postgres::config::{ChannelBinding, Host, SslMode, SslNegotiation};

use super::line::Line;

/// Where distributions keep their CAs. The OpenSSL that is built in knows none of them.
const SYSTEM_ROOTS: [&str; 3] = [
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/ssl/ca-bundle.pem",
];

const CONNECT_TIME: Duration = Duration::from_secs(2);
const PORT: u16 = 5432;

/// libpq's parameters that change nothing here, with the values for which that is right. Sealed
/// rows have no encoding, and only the primary is ever used.
const HARMLESS: [(&str, &str); 9] = [
    ("target_session_attrs", "any read-write primary read-only"),
    ("load_balance_hosts", "disable random"),
    ("client_encoding", "auto UTF8 utf8 UTF-8"),
    ("gssencmode", "disable prefer"),
    ("sslcompression", "0"),
    ("sslsni", "1"),
    ("sslcertmode", "allow"),
    ("ssl_min_protocol_version", "TLSv1 TLSv1.1 TLSv1.2"),
    ("ssl_max_protocol_version", "TLSv1.3"),
];
/// The rest of libpq's. Only a name from these lists is ever quoted.
const UNSUPPORTED: &str = "passfile service replication requirepeer require_auth requiressl ssl \
    sslpassword sslcrl sslcrldir sslkeylogfile krbsrvname gsslib gssdelegation min_protocol_version \
    max_protocol_version scram_client_key scram_server_key oauth_issuer oauth_client_id \
    oauth_client_secret oauth_scope";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Database {
    /// Never empty.
    pub hosts: Vec<DatabaseHost>,
    /// For all of the start-up with one address.
    pub connect_time: Duration,
    /// The driver's settings, but for the host. Its `Debug` hides the password.
    pub session: tokio_postgres::Config,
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

#[derive(Clone, PartialEq, Eq)]
pub struct DatabaseHost {
    pub name: Host,
    /// In place of looking the name up.
    pub address: Option<IpAddr>,
    pub port: u16,
}

/// In a mistyped URL, the name may be part of the password.
impl std::fmt::Debug for DatabaseHost {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("DatabaseHost")
    }
}

/// Those that have not yet been taken.
struct Parameters(BTreeMap<String, Vec<u8>>);

impl Line<'_> {
    pub(super) fn database(&self) -> Result<Database, String> {
        let url = str::from_utf8(self.value()?).map_err(|_| "the URL must be UTF-8")?;
        Database::parse(url, self.base())
    }
}

impl Database {
    /// Relative paths start from `base`.
    pub fn parse(url: &str, base: &Path) -> Result<Self, String> {
        let mut parameters = Parameters(url::parameters(url)?.into_iter().collect());
        let hosts = parameters.hosts()?;
        let tls = parameters.tls(hosts.iter().all(DatabaseHost::is_local), base)?;
        let mut session = parameters.session()?;
        session.ssl_mode(if tls.is_some() { SslMode::Require } else { SslMode::Disable });
        let connect_time = parameters.seconds("connect_timeout")?.unwrap_or(CONNECT_TIME);
        let password_file = parameters.path("password_file", base);
        parameters.check_the_rest()?;
        Ok(Self { hosts, connect_time, session, tls, password_file })
    }
}

impl DatabaseHost {
    pub fn is_local(&self) -> bool {
        let is_loopback = |address: IpAddr| address.is_loopback();
        self.address.is_none_or(is_loopback)
            && match &self.name {
                Host::Unix(_) => true,
                Host::Tcp(name) => name == "localhost" || name.parse().is_ok_and(is_loopback),
            }
    }
}

fn bad(name: &str) -> String {
    format!("the URL has a bad {name}; write it as postgres://USER:PASSWORD@HOST:PORT/DATABASE")
}

impl Parameters {
    /// As in libpq, an empty value is none.
    fn bytes(&mut self, name: &str) -> Option<Vec<u8>> {
        self.0.remove(name).filter(|value| !value.is_empty())
    }

    fn value<T: FromStr>(&mut self, name: &str) -> Result<Option<T>, String> {
        let parse = |value: Vec<u8>| str::from_utf8(&value).ok()?.parse().ok();
        self.bytes(name).map(|value| parse(value).ok_or_else(|| bad(name))).transpose()
    }

    fn list<T: FromStr>(&mut self, name: &str) -> Result<Vec<Option<T>>, String> {
        let parse = |item: &str| (!item.is_empty()).then(|| item.parse().map_err(|_| bad(name)));
        let all = self.value::<String>(name)?;
        all.iter().flat_map(|all| all.split(',')).map(|item| parse(item).transpose()).collect()
    }

    /// Zero or less is the default.
    fn positive(&mut self, name: &str) -> Result<Option<u32>, String> {
        Ok(self.value::<i32>(name)?.filter(|number| *number > 0).map(i32::unsigned_abs))
    }

    fn seconds(&mut self, name: &str) -> Result<Option<Duration>, String> {
        Ok(self.positive(name)?.map(|seconds| Duration::from_secs(seconds.into())))
    }

    fn path(&mut self, name: &str, base: &Path) -> Option<PathBuf> {
        std::path::absolute(base.join(OsStr::from_bytes(&self.bytes(name)?))).ok()
    }

    fn hosts(&mut self) -> Result<Vec<DatabaseHost>, String> {
        let (names, addresses) = (self.list::<String>("host")?, self.list::<IpAddr>("hostaddr")?);
        let (ports, count) = (self.list::<u16>("port")?, names.len().max(addresses.len()));
        if !([0, count].contains(&names.len()) && [0, count].contains(&addresses.len())) {
            return Err("the URL must have one hostaddr for each host".into());
        }
        if ports.len() > 1 && ports.len() != count {
            return Err("the URL must have one port, or one for each host".into());
        }
        let host = |place: usize| {
            let address = addresses.get(place).copied().flatten();
            let name = names.get(place).cloned().flatten().or(address.map(|ip| ip.to_string()))?;
            let name =
                if name.starts_with('/') { Host::Unix(name.into()) } else { Host::Tcp(name) };
            let port = ports.get(place).or(ports.first()).copied().flatten().unwrap_or(PORT);
            Some(DatabaseHost { name, address, port })
        };
        let hosts = (0..count.max(1)).map(host).collect::<Option<_>>();
        Ok(hosts.ok_or("the URL names no host; for a local socket add ?host=/run/postgresql")?)
    }

    fn session(&mut self) -> Result<tokio_postgres::Config, String> {
        let mut session = tokio_postgres::Config::new();
        let fallback = self.value::<String>("fallback_application_name")?;
        let name = self.value("application_name")?.or(fallback);
        session.application_name(name.unwrap_or("procura".into()));
        self.value::<String>("user")?.map(|user| session.user(user));
        self.bytes("password").map(|password| session.password(password));
        self.value::<String>("dbname")?.map(|name| session.dbname(name));
        self.value::<String>("options")?.map(|options| session.options(options));
        self.value::<i64>("keepalives")?.map(|on| session.keepalives(on != 0));
        self.seconds("keepalives_idle")?.map(|time| session.keepalives_idle(time));
        self.seconds("keepalives_interval")?.map(|time| session.keepalives_interval(time));
        let count = self.positive("keepalives_count")?.or(self.positive("keepalives_retries")?);
        count.map(|count| session.keepalives_retries(count));
        let milliseconds = self.positive("tcp_user_timeout")?;
        milliseconds.map(|count| session.tcp_user_timeout(Duration::from_millis(count.into())));
        session.channel_binding(match self.bytes("channel_binding").as_deref() {
            None | Some(b"prefer") => ChannelBinding::Prefer,
            Some(b"require") => ChannelBinding::Require,
            Some(b"disable") => ChannelBinding::Disable,
            Some(_) => return Err(bad("channel_binding")),
        });
        session.ssl_negotiation(match self.bytes("sslnegotiation").as_deref() {
            None | Some(b"postgres") => SslNegotiation::Postgres,
            Some(b"direct") => SslNegotiation::Direct,
            Some(_) => return Err(bad("sslnegotiation")),
        });
        Ok(session)
    }

    fn check_the_rest(mut self) -> Result<(), String> {
        for (name, values) in HARMLESS {
            let is_harmless = |value: String| values.split(' ').any(|known| known == value);
            if !self.value(name)?.is_none_or(is_harmless) {
                return Err(format!("{name} must be one of: {values}"));
            }
        }
        match UNSUPPORTED.split(' ').find(|name| self.0.contains_key(*name)) {
            Some("passfile") => Err("passfile is not supported; use password_file".into()),
            Some(name) => Err(format!("the URL's parameter {name} is not supported")),
            None if self.0.is_empty() => Ok(()),
            None => Err("the URL has a parameter that libpq does not know".into()),
        }
    }

    fn tls(&mut self, is_local: bool, base: &Path) -> Result<Option<DatabaseTls>, String> {
        let mut mode = self.value::<String>("sslmode")?;
        if self.0.get("sslrootcert").is_some_and(|roots| roots == b"system") {
            self.0.remove("sslrootcert");
            mode.get_or_insert("verify-full".into());
        }
        let [roots, certificate, key] =
            ["sslrootcert", "sslcert", "sslkey"].map(|name| self.path(name, base));
        let checks_host_name = match mode.as_deref() {
            None if is_local && roots.is_none() && certificate.is_none() => return Ok(None),
            Some("disable") => return Ok(None),
            None | Some("verify-full" | "require") => true,
            Some("verify-ca") if roots.is_some() => false,
            Some("verify-ca") => {
                return Err(
                    "sslmode=verify-ca needs sslrootcert, or any public certificate would do"
                        .into(),
                );
            }
            Some(_) => {
                return Err(
                    "sslmode must be verify-full, verify-ca, require or disable; there is no falling back to plain text".into(),
                );
            }
        };
        let system = || SYSTEM_ROOTS.iter().map(PathBuf::from).find(|bundle| bundle.exists());
        let roots = roots.or_else(system).ok_or("name the database's CA with sslrootcert=FILE")?;
        if certificate.is_some() != key.is_some() {
            return Err("sslcert and sslkey go together".into());
        }
        Ok(Some(DatabaseTls { roots, checks_host_name, identity: certificate.zip(key) }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;

    fn parse(url: &str) -> Result<Database, String> {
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
    fn hosts_and_ports_are_read_as_libpq_reads_them() {
        for (url, expected) in [
            ("localhost/d?port=5433", "localhost:5433"),
            ("localhost:1,[::1],127.0.0.2:3/d", "localhost:1 ::1:5432 127.0.0.2:3"),
            ("ignored:7/d?host=/run/a,localhost", "/run/a:7 localhost:7"),
            ("/d?host=localhost&port=1&host=%2Frun&port=2", "localhost:1 /run:2"),
            ("%2Frun%2Fa", "/run/a:5432"),
            ("?hostaddr=127.0.0.1&target_session_attrs=primary&", "127.0.0.1:5432"),
        ] {
            let show = |host: &DatabaseHost| match &host.name {
                Host::Tcp(name) => format!("{name}:{}", host.port),
                Host::Unix(path) => format!("{}:{}", path.display(), host.port),
            };
            let hosts = parse(&format!("postgresql://{url}")).unwrap().hosts;
            assert_eq!(hosts.iter().map(show).collect::<Vec<_>>().join(" "), expected);
        }
        for (pair, name) in [
            ("passfile=x", "password_file"),
            ("service=x", "service"),
            ("gssencmode=require", "gssencmode"),
            ("target_session_attrs=standby", "target_session_attrs"),
            ("port=x", "bad port"),
            ("port=1,2", "one port"),
        ] {
            assert!(parse(&format!("postgres://localhost?{pair}")).unwrap_err().contains(name));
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
