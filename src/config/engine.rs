//! The `certificate_openssl_engine_*` directives. No engine is loaded: they say how to reach a PKCS#11 token.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::line::{Fault, Line};
use crate::base::secret::Secret;
use crate::base::text::{self, Text};
use crate::base::token::{KeyAddress, Pin};

pub(super) const ID: &str = "certificate_openssl_engine_id";
/// Commands that only load the engine, or make it talk.
const IDLE_COMMANDS: [&str; 8] =
    ["LIST_ADD", "LOAD", "NO_VCHECK", "DIR_LOAD", "DIR_ADD", "VERBOSE", "QUIET", "FORCE_LOGIN"];

#[derive(Clone, Debug, Default)]
pub(super) struct Engine {
    pub id: Option<String>,
    /// What the `dynamic` engine is to load: its `ID`, or else its `SO_PATH`.
    loads: [Option<Text>; 2],
    module: Option<PathBuf>,
    pin: Option<Secret>,
}

impl Engine {
    pub fn add_commands(&mut self, line: &Line<'_>) -> Result<(), String> {
        for word in line.values() {
            let (name, value) = text::split_once(word, b':').unwrap_or((word, b""));
            let [id, library] = &mut self.loads;
            match name {
                _ if name != b"PIN" && text::contains(word, b"PIN:") => {
                    return Err("PIN: must be a word of its own, in quotes of its own".into());
                }
                b"ID" => *id = Some(value.into()),
                b"SO_PATH" => *library = Some(value.into()),
                b"MODULE_PATH" => self.module = Some(OsStr::from_bytes(value).into()),
                b"PIN" => self.pin = Some(value.into()),
                _ if IDLE_COMMANDS.iter().any(|idle| idle.as_bytes() == name) => {}
                // The word is not shown: it may be a PIN without its prefix.
                _ => {
                    return Err(format!(
                        "the commands are MODULE_PATH, PIN, ID, SO_PATH, {}",
                        IDLE_COMMANDS.join(", ")
                    ));
                }
            }
        }
        Ok(())
    }

    /// `None` if `key`, which is written in `config`, names a file.
    pub fn key_address(self, key: &[u8], config: &Path) -> Result<Option<KeyAddress>, Fault> {
        let engine = match self.id.as_deref() {
            // With a PIN it is a mistyped URI, which an error about a file would quote.
            None if !KeyAddress::is_uri(key) && !text::contains(key, b"pin-value") => {
                return Ok(None);
            }
            Some("dynamic") => {
                self.loads.iter().flatten().next().cloned().unwrap_or_else(|| "dynamic".into())
            }
            id => id.unwrap_or("pkcs11").into(),
        };
        let file = engine.as_bytes().rsplit(|&byte| byte == b'/').next().unwrap_or_default();
        if file != b"pkcs11" && !file.ends_with(b"pkcs11.so") {
            return Err((
                ID,
                format!(
                    "the engine {engine:?} is not supported; use its maker's PKCS#11 module, with the engine pkcs11"
                ),
            ));
        }
        let mut address = KeyAddress::parse(key, config)
            .map_err(|cause| ("certificate_issuer_key", cause.into()))?;
        address.module = self.module.unwrap_or(address.module);
        address.pin =
            address.pin.or(self.pin.map(|pin| Pin { value: Some(pin), file: config.into() }));
        Ok(Some(address))
    }
}
