//! The `NAME=value` lines that replies are made of.

use std::collections::HashMap;

use super::{ProtocolError, breaks_framing};

/// Several times what the IGTF's trust roots or a thousand credentials need.
pub const MAX_FIELDS: usize = 50_000;

pub(super) type Fields<'a> = HashMap<&'a [u8], &'a [u8]>;

/// The items of a comma-separated field. A repeat is an error: it would let a
/// small reply expand without limit.
pub(super) fn list<'a>(
    fields: &Fields<'a>,
    field: &'static str,
) -> Result<Vec<&'a [u8]>, ProtocolError> {
    let value = fields.get(field.as_bytes()).copied().unwrap_or_default();
    let items = value.split(|&byte| byte == b',').filter(|item| !item.is_empty());
    let items: Vec<_> = items.take(MAX_FIELDS + 1).collect();
    let distinct: std::collections::HashSet<_> = items.iter().collect();
    if distinct.len() < items.len() || items.len() > MAX_FIELDS {
        return Err(ProtocolError::invalid(field, "it repeats an item or has too many"));
    }
    Ok(items)
}

/// The one place where replies are written, so that no value can start a line.
#[derive(Default)]
pub(super) struct Lines(pub Vec<u8>);

impl Lines {
    pub(super) fn add(&mut self, name: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        for part in [name.as_ref(), b"=", value.as_ref()] {
            self.0.extend(part.iter().map(|byte| if breaks_framing(byte) { b' ' } else { *byte }));
        }
        self.0.push(b'\n');
    }
}
