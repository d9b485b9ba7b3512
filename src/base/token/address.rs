//! Naming a key in a token: by a `pkcs11:` URI (RFC 7512), or in the older forms of OpenSSL's engine.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use cryptoki::slot::TokenInfo;
use percent_encoding::percent_decode;

use crate::base::secret::Secret;
use crate::base::text;

/// It offers every token that the system knows of, and is the engine's default too.
const USUAL_MODULE: &str = "p11-kit-proxy.so";

#[derive(Clone, Debug)]
pub struct KeyAddress {
    pub module: PathBuf,
    pub pin: Option<Pin>,
    slot: Option<u64>,
    /// Its label, serial number, maker and model.
    token: [Option<Vec<u8>>; 4],
    pub(super) id: Option<Vec<u8>>,
    pub(super) label: Option<Vec<u8>>,
}

#[derive(Clone, Debug)]
pub struct Pin {
    /// `None` if it is all that `file` holds.
    pub value: Option<Secret>,
    /// Where it is written.
    pub file: PathBuf,
}

impl KeyAddress {
    pub fn is_uri(name: &[u8]) -> bool {
        name.get(..7).is_some_and(|scheme| scheme.eq_ignore_ascii_case(b"pkcs11:"))
    }

    /// `name` is written in the file `origin`. No error quotes it, since it may hold the PIN.
    pub fn parse(name: &[u8], origin: &Path) -> Result<Self, &'static str> {
        let module = std::env::var_os("PKCS11_MODULE_PATH").unwrap_or(USUAL_MODULE.into()).into();
        let mut this = Self {
            module,
            pin: None,
            slot: None,
            token: Default::default(),
            id: None,
            label: None,
        };
        match name.get(7..).filter(|_| Self::is_uri(name)) {
            Some(attributes) => this.read_uri(attributes, origin)?,
            None => this
                .read_older_form(name)
                .ok_or("name the key by a pkcs11: URI, slot_N-id_HEX, N:HEX, label_NAME or HEX")?,
        }
        Ok(this)
    }

    fn read_uri(&mut self, attributes: &[u8], origin: &Path) -> Result<(), &'static str> {
        // The engine takes any attribute after any of these.
        for attribute in
            attributes.split(|byte| b";?&".contains(byte)).filter(|each| !each.is_empty())
        {
            let (name, value) =
                text::split_once(attribute, b'=').ok_or("an attribute of the URI has no \"=\"")?;
            let value: Vec<u8> = percent_decode(value).collect();
            let path = |bytes: &[u8]| PathBuf::from(OsStr::from_bytes(bytes));
            let [label, serial, maker, model] = &mut self.token;
            match name {
                _ if name != b"pin-value" && text::contains(&value, b"pin-value") => {
                    return Err("the URI needs a \"&\" before pin-value");
                }
                b"token" => *label = Some(value),
                b"serial" => *serial = Some(value),
                b"manufacturer" => *maker = Some(value),
                b"model" => *model = Some(value),
                b"slot-id" => {
                    self.slot = Some(number(&value).ok_or("the URI's slot-id is no number")?)
                }
                b"object" => self.label = Some(value),
                b"id" => self.id = Some(value),
                b"module-path" => self.module = path(&value),
                b"pin-value" => {
                    self.pin = Some(Pin { value: Some(value.into()), file: origin.into() })
                }
                b"pin-source" => {
                    let file = path(value.strip_prefix(b"file:").unwrap_or(&value));
                    if !file.is_absolute() {
                        return Err("the URI's pin-source must be a file's whole path");
                    }
                    self.pin = Some(Pin { value: None, file });
                }
                b"type" | b"object-type" => {
                    if ![&b"private"[..], b"secret-key"].contains(&value.as_slice()) {
                        return Err("the URI's type must be private or secret-key");
                    }
                }
                _ => {
                    return Err(
                        "the URI may have token, serial, manufacturer, model, slot-id, object, id, type, module-path, pin-value and pin-source",
                    );
                }
            }
        }
        Ok(())
    }

    fn read_older_form(&mut self, name: &[u8]) -> Option<()> {
        let (slot, key) = match (name.strip_prefix(b"slot_"), text::split_once(name, b':')) {
            (Some(rest), _) => text::split_once(rest, b'-').unwrap_or((rest, b"")),
            (None, Some(parts)) if !name.starts_with(b"label_") => parts,
            _ => (&b""[..], name),
        };
        if !slot.is_empty() {
            self.slot = Some(number(slot)?);
        }
        match key.strip_prefix(b"label_") {
            Some(label) => self.label = Some(label.into()),
            None if key.is_empty() => {}
            None => self.id = Some(hex::decode(key.strip_prefix(b"id_").unwrap_or(key)).ok()?),
        }
        Some(())
    }

    pub(super) fn names_token(&self, slot: u64, token: &TokenInfo) -> bool {
        let facts = [token.label(), token.serial_number(), token.manufacturer_id(), token.model()];
        let fits = |(wanted, fact): (&Option<Vec<u8>>, &str)| {
            wanted.as_ref().is_none_or(|wanted| wanted == fact.as_bytes())
        };
        self.slot.is_none_or(|wanted| wanted == slot) && self.token.iter().zip(facts).all(fits)
    }
}

fn number(digits: &[u8]) -> Option<u64> {
    str::from_utf8(digits).ok()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_names_its_slot_and_key() {
        for (name, slot, id, label) in [
            ("slot_3-id_0aFF", Some(3), Some(&b"\x0a\xff"[..]), None),
            ("slot_3-label_a-b", Some(3), None, Some(&b"a-b"[..])),
            ("7:01", Some(7), Some(b"\x01"), None),
            (":01", None, Some(b"\x01"), None),
            ("0102", None, Some(b"\x01\x02"), None),
            ("label_my:key", None, None, Some(b"my:key")),
            (
                "PKCS11:slot-id=2;id=%01;object=a%20b;type=private?pin-value=1",
                Some(2),
                Some(b"\x01"),
                Some(b"a b"),
            ),
        ] {
            let read = KeyAddress::parse(name.as_bytes(), "config".as_ref()).unwrap();
            assert_eq!(
                (read.slot, read.id.as_deref(), read.label.as_deref()),
                (slot, id, label),
                "{name}"
            );
        }
        for name in [
            "/etc/cakey.pem",
            "slot_x-id_01",
            "pkcs11:tokn=a",
            "pkcs11:token",
            "pkcs11:type=privte",
            "pkcs11:?module-path=/m.so,pin-value=1",
            "pkcs11:?pin-source=pin",
        ] {
            assert!(KeyAddress::parse(name.as_bytes(), "config".as_ref()).is_err(), "{name}");
        }
    }
}
