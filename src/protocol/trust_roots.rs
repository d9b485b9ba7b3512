//! The files of a trust directory, as a reply carries them.

use std::collections::BTreeMap;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::ProtocolError;
use super::lines::{Fields, Lines, list};
use crate::base::text::Text;

/// Every name is a plain file name, safe to join to a directory.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TrustRoots(BTreeMap<String, Vec<u8>>);

impl TrustRoots {
    pub fn insert(&mut self, name: &[u8], contents: Vec<u8>) -> Result<(), ProtocolError> {
        let is_plain = |name: &&str| {
            (1..=255).contains(&name.len())
                && !name.starts_with('.')
                && !name.contains(|c: char| c.is_control() || "/\\,=".contains(c))
        };
        let plain = str::from_utf8(name).ok().filter(is_plain).ok_or_else(|| {
            ProtocolError::invalid(
                "TRUSTED_CERTS",
                format!("{:?} is not a plain file name", Text::from(name)),
            )
        })?;
        self.0.insert(plain.into(), contents);
        Ok(())
    }

    pub fn files(&self) -> impl Iterator<Item = (&str, &[u8])> {
        self.0.iter().map(|(name, contents)| (name.as_str(), contents.as_slice()))
    }

    pub(super) fn encode(&self, lines: &mut Lines) {
        lines
            .add("TRUSTED_CERTS", self.files().map(|(name, _)| name).collect::<Vec<_>>().join(","));
        for (name, contents) in self.files() {
            lines.add(format!("FILEDATA_{name}"), STANDARD.encode(contents));
        }
    }

    pub(super) fn parse(fields: &Fields<'_>) -> Result<Self, ProtocolError> {
        let mut roots = Self::default();
        for name in list(fields, "TRUSTED_CERTS")? {
            // The reference also sends hidden files, which no trust directory needs.
            if name.starts_with(b".") && !name.starts_with(b"..") && !name.contains(&b'/') {
                continue;
            }
            let encoded = fields.get([b"FILEDATA_", name].concat().as_slice());
            let contents = STANDARD.decode(encoded.ok_or(ProtocolError::Missing("FILEDATA"))?);
            roots.insert(
                name,
                contents.map_err(|_| ProtocolError::invalid("FILEDATA", "it is not base64"))?,
            )?;
        }
        Ok(roots)
    }
}
