//! How systemd would start the server, for commands that run while it is stopped.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::base::account::Account;
use crate::net::gsi::locations;

const NAME: &str = "myproxy-server.service";
const PROPERTIES: &str = "--property=LoadState,ActiveState,UnitFileState,User,Environment,EnvironmentFiles,ExecStart,\
    ProtectHome,PrivateTmp,ProtectSystem,ReadWritePaths,AmbientCapabilities";

/// The installed unit's properties, with its drop-ins.
pub struct Unit(HashMap<String, String>);

impl Unit {
    /// The one that serves `storage`, or the usual store if that is `None`.
    pub fn serving(storage: Option<&Path>) -> Option<Self> {
        Self::installed().filter(|unit| {
            let own = unit.storage();
            let is_anothers = Account::owning(&own).is_some_and(|owner| owner.name != unit.user());
            // A site may leave it disabled, and run the server in its own way.
            storage.is_none_or(|named| named == own)
                && (unit.get("UnitFileState") == "enabled" || !is_anothers)
        })
    }

    /// `None` without systemd, or without the unit.
    fn installed() -> Option<Self> {
        let mut systemctl = Command::new("systemctl");
        let output =
            systemctl.args(["show", PROPERTIES, NAME]).stdin(Stdio::null()).output().ok()?;
        Some(Self::parse(&String::from_utf8_lossy(&output.stdout)))
            .filter(|unit| unit.get("LoadState") == "loaded")
    }

    fn parse(shown: &str) -> Self {
        let properties = shown.lines().filter_map(|line| line.split_once('='));
        Self(properties.map(|(name, value)| (name.into(), value.into())).collect())
    }

    fn get(&self, property: &str) -> &str {
        self.0.get(property).map_or("", String::as_str)
    }

    pub fn user(&self) -> &str {
        self.get("User")
    }

    pub fn storage(&self) -> PathBuf {
        self.flag("-s", "--storage").unwrap_or_else(locations::default_storage)
    }

    pub fn is_active(&self) -> bool {
        self.get("ActiveState") == "active"
    }

    pub fn may_write(&self, path: &Path) -> bool {
        let mut open = self
            .get("ReadWritePaths")
            .split_whitespace()
            .map(|each| each.trim_start_matches(['-', '+']));
        self.get("ProtectSystem") != "strict" || open.any(|place| path.starts_with(place))
    }

    pub fn may_bind(&self, port: u16) -> bool {
        !(1..1024).contains(&port)
            || ["", "root"].contains(&self.user())
            || self.get("AmbientCapabilities").contains("cap_net_bind_service")
    }

    pub fn has_environment_file(&self) -> bool {
        !self.get("EnvironmentFiles").is_empty()
    }

    /// An assignment that holds a space is shown in double quotes.
    pub fn variable(&self, name: &str) -> Option<PathBuf> {
        let pieces = self.get("Environment").split('"').zip([false, true].into_iter().cycle());
        let mut assignments = pieces
            .flat_map(|(piece, is_quoted)| piece.split(move |each| each == ' ' && !is_quoted));
        assignments.find_map(|each| each.strip_prefix(name)?.strip_prefix('=')).map(Into::into)
    }

    /// The value that `ExecStart` gives a flag, such as `-c` or `--config`.
    pub fn flag(&self, short: &str, long: &str) -> Option<PathBuf> {
        let mut words =
            self.get("ExecStart").split_once("argv[]=")?.1.split(" ; ").next()?.split([' ', '=']);
        words.find(|word| [short, long].contains(word)).and(words.next()).map(Into::into)
    }

    /// The setting that keeps the server from seeing `path`, if one does.
    pub fn hides(&self, path: &Path) -> Option<&'static str> {
        let path = std::fs::canonicalize(path).unwrap_or_else(|_| path.into());
        let hides = |(setting, places): &(&str, [&str; 2])| {
            ["yes", "tmpfs"].contains(&self.get(setting))
                && places.iter().any(|place| path.starts_with(place))
        };
        let all = [("ProtectHome", ["/home", "/root"]), ("PrivateTmp", ["/tmp", "/var/tmp"])];
        all.into_iter().find(hides).map(|(setting, _)| setting)
    }
}

#[cfg(test)]
#[test]
fn values_are_read_as_systemctl_shows_them() {
    let unit = Unit::parse(
        "Environment=A=/a \"AB=/a b\" C=/c\nProtectHome=yes\nPrivateTmp=no\n\
         ExecStart={ path=/x ; argv[]=/x -c /etc/one --storage=/srv ; ignore_errors=no }",
    );
    assert_eq!(
        ["AB", "C", "B"].map(|name| unit.variable(name)),
        [Some("/a b".into()), Some("/c".into()), None]
    );
    let flags = [("-c", "--config"), ("-s", "--storage"), ("-l", "--listen")];
    assert_eq!(
        flags.map(|(short, long)| unit.flag(short, long)),
        [Some("/etc/one".into()), Some("/srv".into()), None]
    );
    assert_eq!(
        ["/home/a", "/tmp/a"].map(|path| unit.hides(path.as_ref())),
        [Some("ProtectHome"), None]
    );
}
