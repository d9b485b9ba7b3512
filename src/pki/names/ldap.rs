//! Reading a name as LDAP writes it (RFC 4514): with commas, and the most general part last.

use crate::base::text::{self, Text};
use crate::pki::{PkiError, SubjectName};

impl SubjectName {
    /// Also takes the one-line form, which a directory may hold in an attribute.
    pub fn from_ldap(name: &[u8]) -> Result<Self, PkiError> {
        if name.starts_with(b"/") {
            return Self::parse(&name.into());
        }
        let fault = |cause| PkiError::malformed("name", format!("{:?}: {cause}", Text::from(name)));
        let mut parts = parts(name).map_err(fault)?;
        parts.reverse();
        Self::parse(&parts.concat().into())
    }
}

/// Each as `/LABEL=value`, with every byte of the value escaped.
fn parts(mut rest: &[u8]) -> Result<Vec<String>, &'static str> {
    let mut parts = Vec::new();
    while let Some((label, after)) = text::split_once(rest, b'=') {
        // To OpenSSL, `uid` in lower case is another attribute.
        let label = String::from_utf8_lossy(label.trim_ascii());
        let label = if label.eq_ignore_ascii_case("uid") { "UID" } else { &label };
        if label.is_empty()
            || !label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-".contains(&byte))
        {
            return Err("an attribute has no proper name");
        }
        let (mut value, mut kept) = (Vec::new(), 0);
        rest = after.trim_ascii_start();
        if rest.starts_with(b"#") {
            return Err("a value is in binary form");
        }
        loop {
            let (byte, is_escaped);
            (byte, is_escaped, rest) = match rest {
                [] => break,
                [b',', after @ ..] => break rest = after,
                [b'+', ..] => return Err("a part has several values"),
                [b'\\', high, low, after @ ..]
                    if let Ok(&[byte]) = hex::decode([*high, *low]).as_deref() =>
                {
                    (byte, true, after)
                }
                [b'\\', byte, after @ ..] => (*byte, true, after),
                [byte, after @ ..] => (*byte, false, after),
            };
            value.push(byte);
            if is_escaped || byte != b' ' {
                kept = value.len();
            }
        }
        let escaped: String =
            value.iter().take(kept).map(|byte| format!("\\x{byte:02X}")).collect();
        parts.push(format!("/{label}={escaped}"));
    }
    if rest.is_empty() { Ok(parts) } else { Err("a part has no \"=\"") }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn commas_accents_and_slashes_stay_in_their_values() {
        let read = |name: &str| {
            SubjectName::from_ldap(name.as_bytes()).map(|read| read.name().to_string()).ok()
        };
        for (name, expected) in [
            (r"cn=Doe\, Jane , ou=a,dc=org", "/DC=org/OU=a/CN=Doe, Jane"),
            (r"CN=Doe\2C J\C3\A9,O=é", r"/O=\xC3\xA9/CN=Doe, J\xC3\xA9"),
            ("uid=u,dc=org", "/DC=org/UID=u"),
            ("cn=u,ou=Ops/Guests", r"/OU=Ops\/Guests/CN=u"),
            ("/DC=org/CN=a, b", "/DC=org/CN=a, b"),
        ] {
            assert_eq!(read(name).as_deref(), Some(expected));
        }
        for name in ["", "cn", "cn=a,b", "cn=a+uid=b", "cn=#04", "cn=", "cn/O=x", r"cn=a\00"] {
            assert_eq!(read(name), None, "{name}");
        }
    }
}
