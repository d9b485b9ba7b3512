//! The `.data` file: all about a credential but its key and its lock.

use std::time::Duration;

use crate::base::secret::Secret;
use crate::base::text::{self, Text};
use crate::protocol::Terms;
use crate::store::Record;
use crate::store::tables::crypt::CryptHash;

const END: &[u8] = b"END_OPTIONS";

#[derive(Default)]
pub(super) struct Data {
    pub owner: Text,
    pub username: Option<Text>,
    pub name: Option<Text>,
    pub passphrase_hash: Option<CryptHash>,
    pub terms: Terms,
}

pub(super) fn parse(file: &[u8]) -> Result<Data, String> {
    // In a file as MyProxy wrote it, a CR is part of a value that a user chose.
    // Taking it for a line end would let that user add fields.
    if file.is_empty() || (file.starts_with(b"OWNER=") && text::contains(file, b"\nEND_OPTIONS\n"))
    {
        return parse_lines(file);
    }
    parse_lines(text::normalise(file).map_err(|error| error.to_string())?.expose())
}

fn parse_lines(file: &[u8]) -> Result<Data, String> {
    let mut data = Data::default();
    for (number, line) in (1..).zip(text::lines(file)) {
        match line.trim_ascii() {
            [] => {}
            END if data.owner.is_empty() => return Err("it names no OWNER".into()),
            END => return Ok(data),
            _ => data.set(line).map_err(|cause| format!("line {number} {cause}"))?,
        }
    }
    Err("it is cut short: there is no END_OPTIONS line".into())
}

impl Data {
    /// Never quotes the line, which may hold a hash.
    fn set(&mut self, line: &[u8]) -> Result<(), &'static str> {
        let (field, value) = text::split_once(line, b'=').ok_or("is not NAME=value")?;
        if value.contains(&0) {
            return Err("holds a NUL byte");
        }
        let (text, patterns) = (Text::from(value), &mut self.terms.patterns);
        match field {
            b"OWNER" => self.owner = text,
            b"USERNAME" => self.username = Some(text),
            b"NAME" => self.name = Some(text),
            b"PASSPHRASE" => self.passphrase_hash = Some(CryptHash(text)),
            b"LIFETIME" => self.terms.lifetime = lifetime(value)?,
            b"DESCRIPTION" => self.terms.description = Some(text).filter(|text| !text.is_empty()),
            // An empty pattern admits nobody, where an absent one gives way to the default.
            b"RETRIEVERS" => patterns.retrievers = Some(text),
            b"RENEWERS" => patterns.renewers = Some(text),
            b"KEYRETRIEVERS" => patterns.key_retrievers = Some(text),
            b"TRUSTED_RETRIEVERS" => patterns.trusted_retrievers = Some(text),
            _ => return Err("holds an unknown field, which might be a restriction"),
        }
        Ok(())
    }
}

fn lifetime(value: &[u8]) -> Result<Option<Duration>, &'static str> {
    let seconds: i64 = match String::from_utf8_lossy(value).trim() {
        "" => 0,
        digits => digits.parse().map_err(|_| "holds a LIFETIME that is not a whole number")?,
    };
    Ok(u64::try_from(seconds).ok().filter(|seconds| *seconds > 0).map(Duration::from_secs))
}

pub(super) fn write(record: &Record) -> Result<Secret, String> {
    let Terms { lifetime, description, patterns } = &record.terms;
    // MyProxy reads an int, and would take one that overflowed for no limit.
    let seconds = lifetime.map_or(0, |span| i32::try_from(span.as_secs()).unwrap_or(i32::MAX));
    let seconds = Text::from(seconds.to_string());
    let fields = [
        ("OWNER", Some(&record.owner)),
        ("PASSPHRASE", record.passphrase_hash.as_ref().map(|hash| &hash.0)),
        ("LIFETIME", Some(&seconds)),
        ("NAME", record.id.name.as_ref()),
        ("DESCRIPTION", description.as_ref()),
        ("RETRIEVERS", patterns.retrievers.as_ref()),
        ("KEYRETRIEVERS", patterns.key_retrievers.as_ref()),
        ("TRUSTED_RETRIEVERS", patterns.trusted_retrievers.as_ref()),
        ("RENEWERS", patterns.renewers.as_ref()),
        ("USERNAME", Some(&record.id.username)),
    ];
    let mut file = Secret::default();
    for (field, value) in fields {
        let Some(value) = value.map(Text::as_bytes) else { continue };
        if value.contains(&b'\n') || value.contains(&0) {
            return Err(format!("its {field} holds a line break or a NUL byte"));
        }
        [field.as_bytes(), b"=", value, b"\n"].iter().for_each(|part| file.push(part));
    }
    file.push(END);
    file.push(b"\n");
    Ok(file)
}
