//! `HASH.signing_policy` files, which confine each CA to its own names.

use crate::base::text;
use crate::pki::{Name, label_len};

/// The subjects that one CA may certify.
#[derive(Debug)]
pub(in crate::pki) struct SigningPolicy {
    ca: String,
    subjects: Vec<String>,
}

impl SigningPolicy {
    /// The file's entries that grant the right to sign.
    pub(in crate::pki) fn parse_all(file: &[u8]) -> Result<Vec<Self>, String> {
        let words = words(file)?;
        let (triples, []) = words.as_chunks() else {
            return Err("each entry needs three words: a keyword, an authority and a value".into());
        };
        let mut policies = Vec::new();
        let (mut ca, mut may_sign) = (None, false);
        for [keyword, _authority, value] in triples {
            match keyword.as_str() {
                "access_id_CA" => (ca, may_sign) = (Some(canonical(value)), false),
                "pos_rights" => may_sign = value == "CA:sign",
                "cond_subjects" => {
                    let ca = ca.clone().ok_or("cond_subjects comes before access_id_CA")?;
                    if may_sign {
                        policies.push(Self { ca, subjects: subjects(value) });
                    }
                }
                // It may be a restriction, so passing over it could admit too much.
                _ => return Err(format!("unknown keyword {keyword:?}")),
            }
        }
        Ok(policies)
    }

    pub(in crate::pki) fn governs(&self, ca: &Name) -> bool {
        ca.spellings().any(|name| canonical(name) == self.ca)
    }

    pub(in crate::pki) fn allows(&self, subject: &Name) -> bool {
        subject.matches(|name| {
            let name = canonical(name);
            self.subjects.iter().any(|pattern| glob_matches(pattern.as_bytes(), name.as_bytes()))
        })
    }
}

/// Words are split on white space, except inside single quotes.
fn words(file: &[u8]) -> Result<Vec<String>, String> {
    let mut words = Vec::new();
    let mut rest = file.trim_ascii_start();
    while let Some((first, after_first)) = rest.split_first() {
        let (word, after) = match first {
            b'#' => (None, text::split_once(rest, b'\n').map_or(&[][..], |(_, after)| after)),
            b'\'' => {
                let (word, after) =
                    text::split_once(after_first, b'\'').ok_or("a quote is not closed")?;
                (Some(word), after)
            }
            _ => {
                let (word, after) =
                    rest.split_at(rest.iter().take_while(|b| !b.is_ascii_whitespace()).count());
                (Some(word), after)
            }
        };
        words.extend(word.map(in_name_spelling));
        rest = after.trim_ascii_start();
    }
    Ok(words)
}

fn in_name_spelling(word: &[u8]) -> String {
    let spell = |&byte: &u8| {
        if byte.is_ascii() { char::from(byte).into() } else { format!("\\x{byte:02X}") }
    };
    word.iter().map(spell).collect()
}

fn subjects(value: &str) -> Vec<String> {
    if value.contains('"') {
        value.split('"').skip(1).step_by(2).map(canonical).collect()
    } else {
        vec![canonical(value)]
    }
}

/// Globus ignores case here, and accepts the older labels of two attributes.
fn canonical(name: &str) -> String {
    name.to_ascii_lowercase()
        .replace("/email=", "/emailaddress=")
        .replace("/e=", "/emailaddress=")
        .replace("/userid=", "/uid=")
}

/// `*` is any run of bytes and `?` any one. Only the last `*` is ever retried,
/// so the time is at worst the product of the two lengths.
fn glob_matches(mut pattern: &[u8], mut name: &[u8]) -> bool {
    let mut retry: Option<(&[u8], &[u8])> = None;
    loop {
        (pattern, name) = match (pattern, name, retry) {
            ([], [], _) => return true,
            ([b'*', rest @ ..], ..) => *retry.insert((rest, name)),
            ([wanted, rest @ ..], [found, tail @ ..], _) if fits(*wanted, rest, *found) => {
                (rest, tail)
            }
            (.., Some((rest, [_, tail @ ..]))) => *retry.insert((rest, tail)),
            _ => return false,
        };
    }
}

/// A slash matches one inside a value only where `rest` shows that it begins no attribute.
fn fits(wanted: u8, rest: &[u8], found: u8) -> bool {
    match (wanted, found.into()) {
        (b'/', Name::INNER_SLASH) => !matches!(rest.get(label_len(rest)), Some(b'*' | b'?' | b'=')),
        _ => wanted == found || wanted == b'?',
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FILE: &str = "# the CA's policy\n access_id_CA X509 '/O=Grid/Email=ca@example.org'\n\
        pos_rights globus CA:sign\n cond_subjects globus '\"/O=Grid/*\"\n \"/O=Lab ?/CN=*.example\"'";

    #[test]
    fn admits_the_listed_subjects_and_no_others() {
        let policy = &SigningPolicy::parse_all(FILE.as_bytes()).unwrap()[0];
        let allows =
            |organisation, name| policy.allows(&Name::of(&[("O", organisation), ("CN", name)]));
        assert!(policy.governs(&Name::of(&[("O", "Grid"), ("emailAddress", "ca@example.org")])));
        assert!(!policy.governs(&Name::of(&[("O", "Grid")])));
        assert!(allows("GRID", "owner") && allows("Lab 1", "host/a.example"));
        assert!(!allows("Gridlock", "owner") && !allows("Lab 12", "a.example"));
        assert!(!allows("Lab 1", "a.example.org") && !allows("Grid/O=x", "owner"));
    }

    #[test]
    fn a_slash_in_a_value_ends_no_attribute() {
        for (subjects, organisation, name, expected) in [
            ("/O=Lab/*", "Lab", "a/b", true),
            ("/O=Lab/*", "Lab/Other", "x", false),
            ("/O=Lab/O*", "Lab/Other", "x", false),
            ("/O=Lab/?ther/*", "Lab/Other", "x", false),
            ("*+CN=x", "Lab", "me+CN=x", false),
            ("/O=A/S Lab/*", "A/S Lab", "x", true),
            ("/O=R/D/CN=x", "R/D", "x", true),
            (r"/O=Lab\/*", "Lab/Other", "x", true),
            ("/O=Lab/CN=host/*", "Lab", "host/a.example", true),
        ] {
            let policy = SigningPolicy { ca: String::new(), subjects: vec![canonical(subjects)] };
            let name = Name::of(&[("O", organisation), ("CN", name)]);
            assert_eq!(policy.allows(&name), expected, "{subjects} {name}");
        }
    }

    #[test]
    fn only_the_right_to_sign_counts() {
        let parse = |from, to| SigningPolicy::parse_all(FILE.replace(from, to).as_bytes());
        assert!(parse("CA:sign", "CA:revoke").unwrap().is_empty());
        assert_eq!(
            parse("pos_rights", "neg_rights").unwrap_err(),
            "unknown keyword \"neg_rights\""
        );
    }
}
