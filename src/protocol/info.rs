//! The list of credentials in a reply to INFO.

use super::lines::{Fields, Lines, list};
use super::{CredentialId, Patterns, ProtocolError, Terms, number};
use crate::base::clock::Timestamp;
use crate::base::text::{self, Text};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct CredentialInfo {
    pub name: Option<Text>,
    pub description: Option<Text>,
    pub start: Timestamp,
    pub end: Timestamp,
    pub owner: Text,
    pub patterns: Patterns,
    pub lock: Option<Text>,
}

/// The first credential's fields are `CRED_X`; the others' are `CRED_name_X`.
fn field_name(qualifier: Option<&[u8]>, suffix: &str) -> Vec<u8> {
    match qualifier {
        Some(name) => [b"CRED_", name, b"_", suffix.as_bytes()].concat(),
        None => [b"CRED_", suffix.as_bytes()].concat(),
    }
}

pub(super) fn encode(credentials: &[CredentialInfo], lines: &mut Lines) {
    let mut further_names = Vec::new();
    for (position, credential) in credentials.iter().enumerate() {
        let name = credential.name.as_ref().map(Text::as_bytes);
        let qualifier = name.filter(|_| position > 0);
        further_names.extend(qualifier);
        let mut add = |suffix, value: &[u8]| lines.add(field_name(qualifier, suffix), value);

        if let (Some(name), None) = (name, qualifier) {
            add("NAME", name);
        }
        if let Some(description) = &credential.description {
            add("DESC", description.as_bytes());
        }
        add("START_TIME", credential.start.0.to_string().as_bytes());
        add("END_TIME", credential.end.0.to_string().as_bytes());
        add("OWNER", credential.owner.as_bytes());
        for (field, pattern) in credential.patterns.fields() {
            add(field, pattern.as_bytes());
        }
        if let Some(first_line) = credential.lock.as_ref().and_then(|lock| lock.lines().next()) {
            add("LOCKMSG", first_line.as_bytes());
        }
    }
    if !further_names.is_empty() {
        lines.add("ADDL_CREDS", further_names.join(&b','));
    }
}

pub(super) fn parse(fields: &Fields<'_>) -> Result<Vec<CredentialInfo>, ProtocolError> {
    let read = |qualifier: Option<&[u8]>| {
        let value = |suffix: &str| fields.get(field_name(qualifier, suffix).as_slice()).copied();
        let text = |suffix: &str| value(suffix).map(Text::from);
        let time = |suffix| {
            number(suffix, value(suffix).ok_or(ProtocolError::Missing(suffix))?).map(Timestamp)
        };
        Ok(CredentialInfo {
            name: qualifier.map(Text::from).or_else(|| text("NAME")),
            description: text("DESC"),
            start: time("START_TIME")?,
            end: time("END_TIME")?,
            owner: text("OWNER").unwrap_or_default(),
            patterns: Patterns::from_fields(text),
            lock: text("LOCKMSG"),
        })
    };
    [None].into_iter().chain(list(fields, "ADDL_CREDS")?.into_iter().map(Some)).map(read).collect()
}

/// Refuses, at upload, text that would break or forge a later reply to INFO.
///
/// The C client finds a field by searching the whole reply for `NAME=`, and
/// splits the list of names on commas. Other clients split lines at the first `=`.
pub fn check_listable(id: &CredentialId, terms: &Terms) -> Result<(), ProtocolError> {
    check_plain("USERNAME", &id.username)?;
    if let Some(name) = &id.name {
        check_plain("CRED_NAME", name)?;
        let in_field_name = [name.as_bytes(), b"_"].concat();
        for forbidden in [",", "=", "CRED_"] {
            if text::contains(&in_field_name, forbidden.as_bytes()) {
                return Err(ProtocolError::invalid(
                    "CRED_NAME",
                    format!("a credential name may not hold \"{forbidden}\""),
                ));
            }
        }
    }
    let description = terms.description.iter().map(|text| ("CRED_DESC", text));
    for (field, value) in description.chain(terms.patterns.fields()) {
        check_plain(field, value)?;
        if imitates_a_field(value.as_bytes()) {
            return Err(ProtocolError::invalid(
                field,
                "clients would read part of it as a field of the protocol",
            ));
        }
    }
    Ok(())
}

/// Clients print these values as they are.
fn check_plain(field: &'static str, value: &Text) -> Result<(), ProtocolError> {
    let mut characters = value.as_bytes().utf8_chunks().flat_map(|chunk| chunk.valid().chars());
    if characters.any(|character| character.is_control() && character != '\t') {
        return Err(ProtocolError::invalid(field, "it holds a control character"));
    }
    Ok(())
}

fn imitates_a_field(value: &[u8]) -> bool {
    const WHOLE: [&str; 6] =
        ["VERSION=", "RESPONSE=", "ERROR=", "AUTHORIZATION_DATA=", "TRUSTED_CERTS=", "ADDL_CREDS="];
    const AFTER_CRED: [&str; 9] = [
        "_NAME=",
        "_DESC=",
        "_TIME=",
        "_OWNER=",
        "_RETRIEVER=",
        "_KEYRETRIEVERS=",
        "_TRUSTED=",
        "_RENEWER=",
        "_LOCKMSG=",
    ];
    let holds = |needle: &str| text::contains(value, needle.as_bytes());
    WHOLE.into_iter().any(holds) || (holds("CRED_") && AFTER_CRED.into_iter().any(holds))
}
