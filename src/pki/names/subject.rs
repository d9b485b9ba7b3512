//! Turning a name in one-line form, as a map gives it, into a certificate's subject.

use openssl::asn1::{Asn1Object, Asn1Type};
use openssl::x509::{X509Name, X509NameBuilder};
use x509_parser::prelude::FromDer;

use super::name::label_len;
use crate::base::text::Text;
use crate::pki::{Name, PkiError};

/// X.509 allows most values 64 characters, but sites put OpenID addresses in a CN.
const OVERLONG: std::ops::RangeInclusive<usize> = 65..=1024;

/// A name that a CA can put in a certificate.
#[derive(Clone, Debug)]
pub struct SubjectName {
    der: Vec<u8>,
    name: Name,
}

impl SubjectName {
    /// Reads `/DC=org/CN=host/a.example`, with the escapes that [`Name`] prints.
    pub fn parse(line: &Text) -> Result<Self, PkiError> {
        let fault = |cause: &str| PkiError::malformed("name", format!("{line:?}: {cause}"));
        let attributes =
            attributes(line.as_bytes()).ok_or_else(|| fault("it must begin /NAME="))?;
        let mut builder = X509NameBuilder::new()?;
        for (label, value) in attributes {
            let value = String::from_utf8(value).map_err(|_| fault("it is not UTF-8"))?;
            if value.is_empty() || value.contains(char::is_control) {
                return Err(fault("a value is empty or holds a control character"));
            }
            let label = known_label(label).ok_or_else(|| fault(&format!("{label} is unknown")))?;
            let mut outcome = builder.append_entry_by_text(&label, &value);
            if outcome.is_err() && OVERLONG.contains(&value.len()) && label != "C" {
                outcome =
                    builder.append_entry_by_text_with_type(&label, &value, Asn1Type::UTF8STRING);
            }
            outcome.map_err(|_| fault(&format!("the value of {label} does not fit")))?;
        }
        let der = builder.build().to_der()?;
        let (_, parsed) =
            x509_parser::x509::X509Name::from_der(&der).map_err(|_| fault("it is not valid"))?;
        Ok(Self { name: Name::from_x509(&parsed)?, der })
    }

    pub fn name(&self) -> &Name {
        &self.name
    }

    pub(in crate::pki) fn openssl(&self) -> Result<X509Name, PkiError> {
        Ok(X509Name::from_der(&self.der)?)
    }
}

/// The label by which OpenSSL knows an attribute. Globus also tries it in upper case.
pub(super) fn known_label(label: &str) -> Option<String> {
    let mut cases = [usual_label(label).into(), label.to_ascii_uppercase()].into_iter();
    cases.find(|label| Asn1Object::from_str(label).is_ok())
}

/// Older software has other labels for two attributes.
pub(super) fn usual_label(label: &str) -> &str {
    match label.to_ascii_lowercase().as_str() {
        "e" | "email" | "emailaddress" => "emailAddress",
        "userid" => "UID",
        _ => label,
    }
}

pub(in crate::pki) fn attributes(mut rest: &[u8]) -> Option<Vec<(&str, Vec<u8>)>> {
    let mut attributes = Vec::new();
    while !rest.is_empty() || attributes.is_empty() {
        if let Some((label, after)) = label(rest) {
            attributes.push((label, Vec::new()));
            rest = after;
            continue;
        }
        let (byte, after) = match rest {
            [b'\\', b'x', high, low, after @ ..] if let Ok(byte) = hex::decode([*high, *low]) => {
                (*byte.first()?, after)
            }
            [b'\\', byte @ (b'/' | b'+'), after @ ..] | [byte, after @ ..] => (*byte, after),
            [] => return None,
        };
        attributes.last_mut()?.1.push(byte);
        rest = after;
    }
    Some(attributes)
}

/// The `X` of a leading `/X=`, and what follows it.
fn label(text: &[u8]) -> Option<(&str, &[u8])> {
    let text = text.strip_prefix(b"/")?;
    let len = label_len(text);
    let (label, rest) = text.split_at(len);
    Some((str::from_utf8(label).ok().filter(|_| len > 0)?, rest.strip_prefix(b"=")?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_prints_as_it_was_written() {
        let printed = |line: &str| SubjectName::parse(&line.into()).unwrap().name.to_string();
        for line in
            [r"/DC=org/O=Caf\xC3\xA9/CN=host\/a\+b", r"/CN=me\/CN=other", "/CN=a/id-pda-gender=F"]
        {
            assert_eq!(printed(line), line);
        }
        assert_eq!(
            printed("/CN=host/a.example/Email=a@b"),
            r"/CN=host\/a.example/emailAddress=a@b"
        );
    }

    #[test]
    fn what_is_no_name_is_refused() {
        for line in ["", "CN=a", "/CN=", "/ZZ=a", "/C=long", r"/CN=a\x00b", r"/CN=\xFF"] {
            assert!(SubjectName::parse(&line.into()).is_err(), "{line}");
        }
    }
}
