//! A grid-mapfile: lines of `"certificate name" user,user`.

use std::path::Path;
use std::time::Instant;

use super::Diagnostic;
use super::line::words;
use crate::base::fair::WarningLimit;
use crate::base::files;
use crate::base::text::{self, Text};

#[derive(Debug)]
pub struct MapFile {
    entries: Vec<(Text, Vec<Text>)>,
    /// Other software shares the file, so a line that cannot be read affects only itself.
    pub ignored: Vec<Diagnostic>,
}

impl MapFile {
    /// Warns of the lines that are ignored.
    pub fn load(path: &Path) -> Result<Self, Diagnostic> {
        static WARNED: WarningLimit = WarningLimit::new();
        let map = Self::read(path)?;
        let is_news =
            |diagnostic: &&Diagnostic| WARNED.admits((path, diagnostic.line), Instant::now());
        for diagnostic in map.ignored.iter().filter(is_news) {
            tracing::warn!("{diagnostic}; the line is ignored");
        }
        Ok(map)
    }

    pub fn read(path: &Path) -> Result<Self, Diagnostic> {
        Ok(Self::parse(path, files::read_text(path)?.expose()))
    }

    pub(super) fn parse(path: &Path, file: &[u8]) -> Self {
        let (mut entries, mut ignored) = (Vec::new(), Vec::new());
        for (number, line) in (1..).zip(text::lines(file)) {
            match entry(line) {
                Ok(entry) => entries.extend(entry),
                Err(text) => {
                    ignored.push(Diagnostic { path: path.into(), line: Some(number), text })
                }
            }
        }
        Self { entries, ignored }
    }

    /// The certificate names that may use `username`, in the file's order.
    pub fn names_of<'a>(&'a self, username: &'a Text) -> impl Iterator<Item = &'a Text> {
        self.entries.iter().filter(|(_, users)| users.contains(username)).map(|(name, _)| name)
    }
}

fn entry(line: &[u8]) -> Result<Option<(Text, Vec<Text>)>, String> {
    let words = words(line)?;
    let Some((name, lists)) = words.split_first() else {
        return Ok(None);
    };
    // Otherwise `/CN=Some One user` would let `/CN=Some` be `One` and `user`.
    if lists.array_windows().any(|[list, next]| !list.ends_with(b",") && !next.starts_with(b",")) {
        return Err(
            "put quotes around a name that holds spaces, and commas between usernames".into()
        );
    }
    let users = lists
        .iter()
        .flat_map(|list| list.split(|&byte| byte == b','))
        .filter(|user| !user.is_empty());
    let users: Vec<_> = users.map(Text::from).collect();
    if users.is_empty() {
        return Err("a username must follow the certificate name".into());
    }
    Ok(Some((in_printed_form(name), users)))
}

/// Undoes Globus's escapes, and spells bytes as names are printed.
fn in_printed_form(mut name: &[u8]) -> Text {
    let mut printed = Vec::new();
    loop {
        let (byte, is_escaped, rest) = match name {
            [] => return printed.into(),
            [b'\\', b'x', high, low, rest @ ..]
                if let Ok([byte]) = <[u8; 1] as hex::FromHex>::from_hex([*high, *low]) =>
            {
                (byte, true, rest)
            }
            [b'\\', byte, rest @ ..] => (*byte, true, rest),
            [byte, rest @ ..] => (*byte, false, rest),
        };
        name = rest;
        match byte {
            b'/' | b'+' if is_escaped => printed.extend([b'\\', byte]),
            b' '..=b'~' => printed.push(byte),
            _ => {
                printed.extend(format!("\\x{byte:02X}").bytes());
            }
        }
    }
}
