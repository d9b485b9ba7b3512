//! Certificate extensions, written in the syntax of OpenSSL's config files.
//!
//! This file reads the lines, and OpenSSL reads each value. Whatever would make
//! the two disagree about a file's meaning is an error.

use openssl::conf::{Conf, ConfMethod};
use openssl::x509::{X509Builder, X509Extension};

use super::policies;
use crate::base::text::{self, Text};
use crate::pki::keys::key::PublicKey;
use crate::pki::{Certificate, PkiError};

const MAIN_SECTION: &str = "default";

#[derive(Clone, Debug)]
struct Entry {
    line: usize,
    section: String,
    name: String,
    value: String,
}

/// A site's choice of extensions. Never make one from a client's text: values can name files.
#[derive(Clone, Debug)]
pub struct Extensions(Vec<Entry>);

impl Extensions {
    pub fn parse(file: &[u8]) -> Result<Self, PkiError> {
        let mut entries: Vec<Entry> = Vec::new();
        let mut section = MAIN_SECTION.to_owned();
        let mut lines = (1..).zip(text::lines(file));
        while let Some((line, start)) = lines.next() {
            let mut whole = start.to_vec();
            while whole.ends_with(b"\\") && !whole.ends_with(b"\\\\") {
                whole.pop();
                whole.extend(lines.next().map_or(&[][..], |(_, more)| more));
            }
            let plain = unquoted(&whole).map_err(|cause| fault(line, cause))?;
            let plain = plain.trim();
            if let Some(name) = plain.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
                section = name.trim().into();
            } else if let Some((name, value)) = plain.split_once('=')
                && !name.starts_with('.')
                && !name.contains("::")
            {
                let (name, value) = (name.trim().to_owned(), value.trim().to_owned());
                entries.retain(|earlier| (&earlier.section, &earlier.name) != (&section, &name));
                entries.push(Entry { line, section: section.clone(), name, value });
            } else if !plain.is_empty() {
                return Err(fault(line, "it is neither NAME = VALUE nor [SECTION]"));
            }
        }
        let main = entries.iter().filter(|entry| entry.section == MAIN_SECTION);
        let main: Vec<_> = main.map(|entry| inlined(entry, &entries)).collect::<Result<_, _>>()?;
        match entries.first() {
            Some(first) if main.is_empty() => {
                Err(fault(first.line, "extensions must come before the first [SECTION]"))
            }
            _ => Ok(Self(main)),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// For a proxy of `issuer` that certifies `key`.
    pub fn for_proxy(
        &self,
        issuer: &Certificate,
        key: &PublicKey,
    ) -> Result<Vec<X509Extension>, PkiError> {
        let mut draft = X509Builder::new()?;
        draft.set_pubkey(key)?;
        self.build(&draft, issuer)
    }

    /// `draft` supplies the subject and key that some values refer to.
    pub(in crate::pki) fn build(
        &self,
        draft: &X509Builder,
        issuer: &Certificate,
    ) -> Result<Vec<X509Extension>, PkiError> {
        // OpenSSL wants a config for certificatePolicies even if no section is used.
        let no_sections = Conf::new(ConfMethod::default())?;
        let context = draft.x509v3_context(Some(issuer.openssl()?), Some(&no_sections));
        let build = |Entry { line, name, value, .. }: &Entry| {
            #[expect(deprecated, reason = "nothing else reads OpenSSL's language of values")]
            let built = X509Extension::new(Some(&no_sections), Some(&context), name, value);
            built.map_err(|errors| {
                let reason = errors.errors().first().and_then(|error| error.reason());
                fault(*line, format!("{name}: {}", reason.unwrap_or("OpenSSL cannot read it")))
            })
        };
        self.0.iter().map(build).collect()
    }
}

/// Says which extension this is, in dotted form.
pub(in crate::pki) fn oid(extension: &X509Extension) -> Result<String, PkiError> {
    let read = yasna::parse_der(&extension.to_der()?, |reader| {
        reader.read_sequence(|fields| {
            let oid = fields.next().read_oid()?;
            while fields.read_optional(|field| field.read_der())?.is_some() {}
            Ok(oid.to_string())
        })
    });
    read.map_err(|error| PkiError::malformed("extension", error))
}

/// Two of one kind are an error, since two readers might each pick a different one.
pub(super) fn append_all(
    draft: &mut X509Builder,
    extensions: impl IntoIterator<Item = X509Extension>,
) -> Result<(), PkiError> {
    let mut seen = Vec::new();
    for extension in extensions {
        let oid = oid(&extension)?;
        if seen.contains(&oid) {
            return Err(PkiError::BadExtensions(format!("{oid} would appear twice")));
        }
        seen.push(oid);
        draft.append_extension(extension)?;
    }
    Ok(())
}

fn fault(line: usize, cause: impl std::fmt::Display) -> PkiError {
    PkiError::BadExtensions(format!("line {line}: {}", Text::from(cause.to_string())))
}

/// A line without its comment, quotes and escapes.
fn unquoted(line: &[u8]) -> Result<String, &'static str> {
    let (mut plain, mut quote, mut bytes) = (Vec::new(), None, line.iter().copied());
    while let Some(byte) = bytes.next() {
        match (byte, quote) {
            (b'\\', _) => plain.extend(bytes.next().map(|escaped| match (escaped, quote) {
                (b'n', None) => b'\n',
                (b'r', None) => b'\r',
                (b't', None) => b'\t',
                (b'b', None) => 8,
                _ => escaped,
            })),
            (b'"' | b'\'', None) => quote = Some(byte),
            (_, Some(open)) if byte == open => quote = None,
            (b'#', None) => break,
            (b'$', None) => return Err("variables are not supported; write the value, or \\$"),
            _ => plain.push(byte),
        }
    }
    match String::from_utf8(plain) {
        _ if quote.is_some() => Err("a quote is not closed"),
        Ok(plain) if !plain.contains('\0') => Ok(plain),
        _ => Err("it is not UTF-8 text"),
    }
}

/// Rewrites `@section` as the value that it stands for, which is mostly `name:value,...`.
fn inlined(entry: &Entry, all: &[Entry]) -> Result<Entry, PkiError> {
    let (critical, value) = match entry.value.strip_prefix("critical,") {
        Some(rest) => ("critical,", rest.trim_start()),
        None => ("", entry.value.as_str()),
    };
    if entry.name == "certificatePolicies" && value.contains('@') {
        let section = |name: &str| {
            let items = all.iter().filter(|item| item.section == name);
            items.map(|item| (item.name.as_str(), item.value.as_str())).collect()
        };
        let der = policies::encode(value, &section).map_err(|cause| fault(entry.line, cause))?;
        return Ok(Entry { value: format!("{critical}DER:{}", hex::encode(der)), ..entry.clone() });
    }
    let Some(section) = value.strip_prefix('@') else {
        return Ok(entry.clone());
    };
    let mut items = Vec::new();
    for item in all.iter().filter(|item| item.section == section) {
        if item.value.contains([',', '\n', '\r']) {
            return Err(fault(item.line, "a value in a section cannot hold a comma or line break"));
        }
        items.push(format!("{}:{}", item.name, item.value));
    }
    if items.is_empty() {
        return Err(fault(entry.line, format!("the section [{section}] is missing or empty")));
    }
    Ok(Entry { value: format!("{critical}{}", items.join(",")), ..entry.clone() })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_comments_quotes_continuations_and_sections() {
        let file =
            b"# caf\xE9\na = old\na = \"x # $\" \\\ny # z\nb=critical, @s\n[ s ]\nDNS.1=p\nDNS.2=q";
        let Extensions(entries) = Extensions::parse(file).unwrap();
        let read: Vec<_> = entries.iter().map(|each| (&*each.name, &*each.value)).collect();
        assert_eq!(read, [("a", "x # $ y"), ("b", "critical,DNS.1:p,DNS.2:q")]);
    }

    #[test]
    fn what_cannot_be_read_is_an_error_with_its_line() {
        for file in [
            "\na=$b",
            "\n.include=x",
            "\nword",
            "\na=\"",
            "\na=\0",
            "\na=@s",
            "\ncertificatePolicies=@s",
            "\ncertificatePolicies=@s\n[s]\npolicyIdentifier=7.7",
            "\na=@\x1b[2J\\nb",
            "[s]\na=b",
            "a=@s\n[s\n",
        ] {
            let error = Extensions::parse(file.as_bytes()).unwrap_err().to_string();
            assert!(
                error.contains("line 2") && !error.contains(char::is_control),
                "{file:?}: {error}"
            );
        }
    }
}
