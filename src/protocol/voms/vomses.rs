//! `vomses` files, which say where each VO's servers are.

use std::fmt;
use std::path::{Path, PathBuf};

use crate::base::files::{self, FileError, Stamp};
use crate::base::text::{self, Text};

/// Longer lines are no real server's.
const MAX_LINE_BYTES: usize = 2048;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct VomsServer {
    pub alias: String,
    pub host: String,
    pub port: u16,
    /// The name that its certificate must have.
    pub subject: Text,
    pub vo: String,
}

#[derive(Debug, Default)]
pub struct Vomses {
    pub servers: Vec<VomsServer>,
    /// Lines and files that cannot be read. Each costs only itself.
    pub ignored: Vec<FileError>,
}

impl VomsServer {
    /// `"alias" "host" "port" "subject" "vo"`, and perhaps a sixth field that nothing reads.
    pub fn parse(line: &[u8]) -> Result<Self, &'static str> {
        let parts: Vec<_> = line.splitn(14, |&byte| byte == b'"').collect();
        let is_quoted = parts.iter().step_by(2).take(5).all(|gap| gap.trim_ascii().is_empty());
        let ([_, alias, _, host, _, port, _, subject, _, vo, _, ..], true, ..=MAX_LINE_BYTES) =
            (&parts[..], is_quoted, line.len())
        else {
            return Err(r#"write "alias" "host" "port" "the server's name" "vo""#);
        };
        let word = |bytes: &[u8]| {
            let word = str::from_utf8(bytes.trim_ascii()).ok().filter(|text| is_word(text));
            word.map(String::from)
                .ok_or("an alias, a host or a VO may hold only letters, digits and . _ -")
        };
        let port = word(port).ok().and_then(|port| port.parse().ok()).filter(|port| *port > 0);
        if !subject.trim_ascii().starts_with(b"/") || subject.contains(&0) {
            return Err("the server's name must begin with a slash");
        }
        Ok(Self {
            alias: word(alias)?,
            host: word(host)?,
            port: port.ok_or("the port must be from 1 to 65535")?,
            subject: subject.trim_ascii().into(),
            vo: word(vo)?,
        })
    }

    pub fn line(&self) -> Vec<u8> {
        let Self { alias, host, port, subject, vo } = self;
        let (before, after) = (format!(r#""{alias}" "{host}" "{port}" ""#), format!(r#"" "{vo}""#));
        [before.as_bytes(), subject.as_bytes(), after.as_bytes()].concat()
    }

    /// Whatever either calls it.
    pub fn is_same_as(&self, other: &Self) -> bool {
        self.host.eq_ignore_ascii_case(&other.host)
            && (self.port, &self.subject, &self.vo) == (other.port, &other.subject, &other.vo)
    }
}

impl fmt::Display for VomsServer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

impl Vomses {
    /// Each path is a file, or a directory of files. One that is absent is passed over.
    pub fn load(paths: &[PathBuf]) -> Self {
        let mut this = Self::default();
        for path in entries(paths) {
            match files::read_text(&path) {
                Ok(file) => this.add(&path, file.expose()),
                Err(error) if error.is_not_found() => {}
                Err(error) => this.ignored.push(error),
            }
        }
        this
    }

    /// Changes whenever [`Vomses::load`] might give another result.
    pub fn stamp(paths: &[PathBuf]) -> Stamp {
        Stamp::of(entries(paths))
    }

    pub fn named(&self, alias: &str) -> Vec<&VomsServer> {
        self.servers.iter().filter(|server| server.alias == alias).collect()
    }

    pub(super) fn add(&mut self, path: &Path, file: &[u8]) {
        let lines = (1..).zip(text::lines(file).map(<[u8]>::trim_ascii));
        for (number, line) in lines.filter(|(_, line)| !matches!(line, [] | [b'#', ..])) {
            match VomsServer::parse(line) {
                Ok(server) if self.servers.contains(&server) => {}
                Ok(server) => self.servers.push(server),
                Err(why) => {
                    self.ignored.push(FileError::invalid(path, format!("line {number}: {why}")))
                }
            }
        }
    }
}

fn entries(paths: &[PathBuf]) -> Vec<PathBuf> {
    let within = |path: &PathBuf| match files::list(path) {
        Ok(all) => {
            all.into_iter().filter(|each| !files::is_leftover(each) && !each.is_dir()).collect()
        }
        Err(_) => vec![path.clone()],
    };
    paths.iter().flat_map(within).collect()
}

pub(super) fn is_word(text: &str) -> bool {
    !text.is_empty()
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte))
}
