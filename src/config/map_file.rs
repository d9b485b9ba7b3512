//! A grid-mapfile: lines of `"certificate name" user,user`.

use std::path::Path;

use super::Remark;
use super::line::words;
use crate::files;
use crate::text::{self, Text};

#[derive(Debug)]
pub struct MapFile {
    entries: Vec<(Text, Vec<Text>)>,
}

impl MapFile {
    pub fn load(path: &Path) -> Result<Self, Remark> {
        Self::parse(path, files::read_text(path)?.expose())
    }

    pub(super) fn parse(path: &Path, file: &[u8]) -> Result<Self, Remark> {
        let mut entries = Vec::new();
        for (number, line) in (1..).zip(text::lines(file)) {
            let remark = |text| Remark { path: path.into(), line: Some(number), text };
            entries.extend(entry(line).map_err(remark)?);
        }
        Ok(Self { entries })
    }

    /// Every reason for which [`MapFile::load`] would fail, and not only the first.
    pub fn faults(path: &Path) -> Vec<Remark> {
        let fault = |(number, line): (usize, &[u8])| {
            Some(Remark { path: path.into(), line: Some(number), text: entry(line).err()? })
        };
        match files::read_text(path) {
            Ok(file) => (1..).zip(text::lines(file.expose())).filter_map(fault).collect(),
            Err(error) => vec![error.into()],
        }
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

/// Undoes `\"` and `\\`, and spells other bytes as names are printed.
fn in_printed_form(mut name: &[u8]) -> Text {
    let mut printed = Vec::new();
    loop {
        name = match name {
            [] => return printed.into(),
            [b'\\', b'x', high, low, rest @ ..]
                if high.is_ascii_hexdigit() && low.is_ascii_hexdigit() =>
            {
                printed.extend([b'\\', b'x', high.to_ascii_uppercase(), low.to_ascii_uppercase()]);
                rest
            }
            [b'\\', byte @ (b'"' | b'\\'), rest @ ..] | [byte @ b' '..=b'~', rest @ ..] => {
                printed.push(*byte);
                rest
            }
            [byte, rest @ ..] => {
                printed.extend(format!("\\x{byte:02X}").bytes());
                rest
            }
        };
    }
}
