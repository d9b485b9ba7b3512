//! Distinguished names in OpenSSL's one-line form, which is what policies match
//! and what identifies an owner.

use std::fmt;

use openssl::asn1::Asn1Object;
use openssl::nid::Nid;
use x509_parser::x509::X509Name;

/// A name such as `/DC=org/CN=host\/a.example`. Always printable ASCII.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Name {
    printed: String,
    /// A second text that patterns see, when the printed one is not enough.
    spelling: Option<Box<Spelling>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Spelling {
    /// How OpenSSL before 3.0 printed it: `/` and `+` in values unescaped. Patterns see `marked`,
    /// which has [`Name::INNER_SLASH`], or else `/OU=Ops/*` would match the value `Ops/Guests`.
    AlsoSpelled { old: String, marked: String },
    /// A value holds `/X=` or `+X=`. The old spelling would be another name, and even in
    /// the new one `*/CN=victim` would match `/CN=me\/CN=victim`, so patterns
    /// see [`Name::MASKED_SLASH`] and [`Name::MASKED_PLUS`] after the backslashes.
    Masked(String),
}

#[derive(Debug)]
pub(in crate::pki) enum BadName {
    Type,
    /// As it would be printed.
    Ambiguous(String),
}

impl Name {
    // These are unprintable, so that no name holds them by itself.
    pub const INNER_SLASH: char = '\x01';
    pub const MASKED_SLASH: char = '\x02';
    pub const MASKED_PLUS: char = '\x03';

    pub(in crate::pki) fn from_x509(name: &X509Name<'_>) -> Result<Self, BadName> {
        let mut attributes = Vec::new();
        for rdn in name.iter_rdn() {
            for (position, attribute) in rdn.iter().enumerate() {
                let separator = if position == 0 { '/' } else { '+' };
                let label = label(attribute.attr_type().as_bytes()).ok_or(BadName::Type)?;
                attributes.push((separator, label, attribute.attr_value().data));
            }
        }
        Self::from_attributes(&attributes)
    }

    pub(super) fn from_attributes(attributes: &[(char, String, &[u8])]) -> Result<Self, BadName> {
        let service = attributes
            .iter()
            .rposition(|(_, label, _)| label == "CN")
            .filter(|&last| attributes.get(last).is_some_and(|(.., value)| is_a_service(value)));
        let spell = |slash: &str, plus: &str, service_slash: &str| {
            let mut text = String::new();
            for (position, (separator, label, value)) in attributes.iter().enumerate() {
                text.extend([&separator.to_string(), label.as_str(), "="]);
                for &byte in *value {
                    match byte {
                        b'/' if service == Some(position) => text.push_str(service_slash),
                        b'/' => text.push_str(slash),
                        b'+' => text.push_str(plus),
                        b' '..=b'~' => text.push(byte.into()),
                        _ => text.push_str(&format!("\\x{byte:02X}")),
                    }
                }
            }
            text
        };
        let any_value = |test: fn(&[u8]) -> bool| attributes.iter().any(|(.., value)| test(value));

        let printed = spell("\\/", "\\+", "\\/");
        if any_value(imitates_an_escape) {
            return Err(BadName::Ambiguous(printed));
        }
        let spelling = if any_value(imitates_an_attribute) {
            let [slash, plus] =
                [Self::MASKED_SLASH, Self::MASKED_PLUS].map(|mask| format!("\\{mask}"));
            Some(Spelling::Masked(spell(&slash, &plus, &slash)))
        } else if printed.contains('\\') {
            let marked = spell(&Self::INNER_SLASH.to_string(), "+", "/");
            Some(Spelling::AlsoSpelled { old: spell("/", "+", "/"), marked })
        } else {
            None
        };
        Ok(Self { printed, spelling: spelling.map(Box::new) })
    }

    pub fn as_str(&self) -> &str {
        &self.printed
    }

    /// The texts that denote this name and no other, today's first.
    pub fn spellings(&self) -> impl Iterator<Item = &str> {
        let old = match self.spelling.as_deref() {
            Some(Spelling::AlsoSpelled { old, .. }) => Some(old.as_str()),
            _ => None,
        };
        [self.as_str()].into_iter().chain(old)
    }

    pub fn is_spelled(&self, text: &[u8]) -> bool {
        self.spellings().any(|spelling| spelling.as_bytes() == text)
    }

    /// As Globus compares a map file's names: in any case, and with the older labels.
    pub fn is_mapped_as(&self, text: &[u8]) -> bool {
        let fold = |name: &str| {
            let older =
                [("/e=", "/emailaddress="), ("/email=", "/emailaddress="), ("/userid=", "/uid=")];
            older.iter().fold(name.to_ascii_lowercase(), |name, (old, new)| name.replace(old, new))
        };
        str::from_utf8(text).is_ok_and(|text| self.spellings().any(|own| fold(own) == fold(text)))
    }

    /// Whether `test` accepts one of the texts that patterns may see.
    pub fn matches(&self, test: impl Fn(&str) -> bool) -> bool {
        match self.spelling.as_deref() {
            Some(Spelling::Masked(masked)) => test(masked),
            Some(Spelling::AlsoSpelled { marked, .. }) => test(&self.printed) || test(marked),
            None => test(&self.printed),
        }
    }

    /// The value of the one `CN` that this name adds to `issuer`, as a proxy's does.
    pub(in crate::pki) fn added_common_name(&self, issuer: &Self) -> Option<&str> {
        self.printed.strip_prefix(issuer.as_str())?.strip_prefix("/CN=")
    }

    #[cfg(test)]
    pub fn of(attributes: &[(&str, &str)]) -> Self {
        let attributes =
            attributes.iter().map(|(label, value)| ('/', (*label).into(), value.as_bytes()));
        Self::from_attributes(&attributes.collect::<Vec<_>>()).unwrap()
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.printed)
    }
}

/// By the DER of their OIDs. Asking OpenSSL for these is much of the cost of reading a certificate.
const COMMON_LABELS: [(&[u8], &str); 5] = [
    (&[0x55, 4, 3], "CN"),
    (&[0x55, 4, 6], "C"),
    (&[0x55, 4, 10], "O"),
    (&[0x55, 4, 11], "OU"),
    (&[0x09, 0x92, 0x26, 0x89, 0x93, 0xf2, 0x2c, 100, 1, 25], "DC"),
];

fn label(oid: &[u8]) -> Option<String> {
    match COMMON_LABELS.iter().find(|(der, _)| *der == oid) {
        Some((_, label)) => Some((*label).into()),
        None => dotted(oid).map(short_name),
    }
}

/// x509-parser misprints a first number over 2.39, and prints a UUID's OID in hexadecimal.
fn dotted(oid: &[u8]) -> Option<String> {
    let mut arcs = oid.split_inclusive(|byte| *byte < 0x80).map(|digits| match digits {
        [0x80, ..] | [.., 0x80..=0xFF] => None,
        _ => digits
            .iter()
            .try_fold(0_u128, |arc, digit| Some(arc.checked_mul(0x80)? | u128::from(digit & 0x7F))),
    });
    let joined = arcs.next()??;
    let first = (joined / 40).min(2);
    let all = [Some(first), Some(joined - 40 * first)].into_iter().chain(arcs);
    Some(all.map(|arc| Some(arc?.to_string())).collect::<Option<Vec<_>>>()?.join("."))
}

pub(in crate::pki) fn short_name(oid: String) -> String {
    let nid = Asn1Object::from_str(&oid).map_or(Nid::UNDEF, |object| object.nid());
    match nid.short_name() {
        Ok(name) if nid != Nid::UNDEF => name.into(),
        _ => oid,
    }
}

/// What follows each of `markers` in `value`.
fn after_each<'a>(value: &'a [u8], markers: &'a [u8]) -> impl Iterator<Item = &'a [u8]> {
    let positions = value.iter().enumerate().filter(|(_, byte)| markers.contains(byte));
    positions.filter_map(|(position, _)| value.get(position + 1..))
}

/// OpenSSL does not escape the backslash itself, so `CN=a\` then `CN=b` would
/// print just as the single value `a/CN=b` does.
fn imitates_an_escape(value: &[u8]) -> bool {
    after_each(value, b"\\").any(|rest| match rest {
        [] | [b'/' | b'+', ..] => true,
        [b'x', high, low, ..] => high.is_ascii_hexdigit() && low.is_ascii_hexdigit(),
        _ => false,
    })
}

/// How much of the start of `text` could be an attribute's label.
pub fn label_len(text: &[u8]) -> usize {
    text.iter().take_while(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(byte)).count()
}

fn imitates_an_attribute(value: &[u8]) -> bool {
    after_each(value, b"/+").any(|rest| {
        let len = label_len(rest);
        len > 0 && rest.get(len) == Some(&b'=')
    })
}

/// What grid CAs put before the host's name in a service's common name.
pub(super) const SERVICE_PREFIXES: [&str; 2] = ["host/", "myproxy/"];

/// Whether a common name is `service/host`, for which sites write `*/CN=service/*`. Without a
/// known service or a dot in the host, it is as likely to be `Users/Guests`.
fn is_a_service(common_name: &[u8]) -> bool {
    let is_word = |part: &[u8]| !part.is_empty() && label_len(part) == part.len();
    let is_known = SERVICE_PREFIXES.iter().any(|known| common_name.starts_with(known.as_bytes()));
    crate::base::text::split_once(common_name, b'/').is_some_and(|(service, host)| {
        let domain = host.strip_prefix(b"*.").unwrap_or(host);
        is_word(service) && is_word(domain) && (is_known || host.contains(&b'.'))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn prints_as_openssl_3_does() {
        let name = Name::of(&[("O", "Café"), ("CN", "host/a+b")]);
        assert_eq!(name.as_str(), r"/O=Caf\xC3\xA9/CN=host\/a\+b");
    }

    #[test]
    fn the_common_labels_are_those_of_openssl() {
        for (der, label) in COMMON_LABELS {
            assert_eq!(short_name(dotted(der).unwrap()), label);
        }
    }

    #[test]
    fn the_old_spelling_counts_only_where_it_is_no_other_name() {
        assert!(Name::of(&[("CN", "host/a.example")]).is_spelled(b"/CN=host/a.example"));
        assert!(!Name::of(&[("O", "x/CN=owner")]).is_spelled(b"/O=x/CN=owner"));
        assert!(!Name::of(&[("O", "x+CN=owner")]).is_spelled(b"/O=x+CN=owner"));
    }

    #[test]
    fn a_backslash_cannot_pass_for_an_escape() {
        let read = |value: &str| Name::from_attributes(&[('/', "CN".into(), value.as_bytes())]);
        for value in [r"a\", r"host\/a", r"a\+b", r"Caf\xC3\xA9"] {
            assert!(matches!(read(value), Err(BadName::Ambiguous(_))), "{value}");
        }
        assert_eq!(read(r"DOMAIN\xuser").unwrap().as_str(), r"/CN=DOMAIN\xuser");
    }

    #[test]
    fn an_unknown_attribute_is_labelled_as_openssl_labels_it() {
        use x509_parser::prelude::FromDer;

        for oid in ["0.39.1", "2.40.1", "2.999.1", "2.25.329800735698586629295641978511506172918"] {
            let mut name = openssl::x509::X509NameBuilder::new().unwrap();
            name.append_entry_by_text(oid, "a").unwrap();
            let der = name.build().to_der().unwrap();
            let name = Name::from_x509(&X509Name::from_der(&der).unwrap().1).unwrap();
            assert_eq!(name.as_str(), format!("/{oid}=a"));
        }
        let too_large = [&[0x55][..], &[0xFF; 19], &[0]].concat();
        for oid in [&b""[..], b"\x55\x04\x80\x03", b"\x55\x04\x83", &too_large] {
            assert_eq!(dotted(oid), None, "{oid:?}");
        }
    }
}
