//! How the daemon labels its lines in syslog.

use super::line::Line;
use crate::base::text::Text;

const DAEMON: u8 = 3;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Syslog {
    pub ident: Text,
    /// As RFC 5424 numbers them, 0 to 23.
    pub facility: u8,
}

impl Default for Syslog {
    fn default() -> Self {
        Self { ident: "myproxy-server".into(), facility: DAEMON }
    }
}

/// A name, or the value of one of C's `LOG_` constants, which is eight times the number.
pub(super) fn facility(line: &Line<'_>) -> Result<u8, String> {
    const SYSTEM: [&str; 12] = [
        "kern", "user", "mail", "daemon", "auth", "syslog", "lpr", "news", "uucp", "cron",
        "authpriv", "ftp",
    ];
    const LOCAL: [&str; 8] =
        ["local0", "local1", "local2", "local3", "local4", "local5", "local6", "local7"];

    let named: Vec<_> = SYSTEM
        .into_iter()
        .zip(0..)
        .chain(LOCAL.into_iter().zip(16..))
        .chain([("security", 4)])
        .collect();
    match line.integer().ok().and_then(|constant| u8::try_from(constant).ok()) {
        Some(constant @ 0..192) => Ok(constant / 8),
        _ => line.choice(&named),
    }
}
