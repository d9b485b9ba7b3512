//! Text that other people wrote: kept byte for byte, and harmless when shown.

use std::fmt::{self, Write};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::secret::Secret;

/// A username, description, pattern or message from outside.
///
/// MyProxy gives these no encoding, and clients compare what they get back with
/// what they sent, so they stay bytes. `Display` escapes whatever could start a
/// new line or drive a terminal.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Text(Vec<u8>);

impl Text {
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn lines(&self) -> impl Iterator<Item = Self> {
        lines(self.0.trim_ascii_end()).map(Self::from)
    }
}

impl From<&[u8]> for Text {
    fn from(bytes: &[u8]) -> Self {
        Self(bytes.to_vec())
    }
}

impl From<Vec<u8>> for Text {
    fn from(bytes: Vec<u8>) -> Self {
        Self(bytes)
    }
}

impl From<&str> for Text {
    fn from(text: &str) -> Self {
        text.as_bytes().into()
    }
}

impl From<String> for Text {
    fn from(text: String) -> Self {
        Self(text.into_bytes())
    }
}

impl fmt::Display for Text {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for chunk in self.0.utf8_chunks() {
            for character in chunk.valid().chars() {
                match character {
                    c if c.is_ascii_control() => write!(f, "\\x{:02X}", u32::from(c))?,
                    c if rearranges_text(c) => write!(f, "{}", c.escape_unicode())?,
                    c => f.write_char(c)?,
                }
            }
            for byte in chunk.invalid() {
                write!(f, "\\x{byte:02X}")?;
            }
        }
        Ok(())
    }
}

/// Controls, line separators and the marks that reverse reading direction.
pub fn rearranges_text(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{061C}' | '\u{200E}' | '\u{200F}' | '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}')
}

/// JSON escapes only ASCII controls. This escapes the rest too, and means the same.
pub fn terminal_safe_json(json: &str) -> String {
    let mut safe = String::with_capacity(json.len());
    for character in json.chars() {
        match character {
            c if c != '\n' && rearranges_text(c) => {
                safe.push_str(&format!("\\u{:04x}", u32::from(c)))
            }
            c => safe.push(c),
        }
    }
    safe
}

impl fmt::Debug for Text {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", self.to_string().replace('"', "\\\""))
    }
}

/// A string where the bytes are UTF-8, and otherwise an array of numbers.
impl Serialize for Text {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match str::from_utf8(&self.0) {
            Ok(text) => serializer.serialize_str(text),
            Err(_) => self.0.serialize(serializer),
        }
    }
}

impl<'de> Deserialize<'de> for Text {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(untagged)]
        enum Form {
            Utf8(String),
            Bytes(Vec<u8>),
        }
        Ok(match Form::deserialize(deserializer)? {
            Form::Utf8(text) => text.into(),
            Form::Bytes(bytes) => bytes.into(),
        })
    }
}

pub fn lines(bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    bytes.split(|&byte| byte == b'\n')
}

/// The bytes before and after the first `separator`.
pub fn split_once(bytes: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let mut parts = bytes.splitn(2, |&byte| byte == separator);
    parts.next().zip(parts.next())
}

pub fn contains(bytes: &[u8], needle: &[u8]) -> bool {
    bytes.windows(needle.len()).any(|window| window == needle)
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("it looks like UTF-16 text but is damaged; save it as UTF-8")]
pub struct BrokenUtf16;

/// Undoes what editors do to a text file: byte-order marks, UTF-16, and CR LF
/// or CR line ends. Other bytes pass through, so a Latin-1 comment does no harm.
///
/// The result is a [`Secret`] because key files and configs hold secrets.
pub fn normalise(file: &[u8]) -> Result<Secret, BrokenUtf16> {
    let decoded = match file {
        [0xFF, 0xFE, rest @ ..] => from_utf16(rest, u16::from_le_bytes)?,
        [0xFE, 0xFF, rest @ ..] => from_utf16(rest, u16::from_be_bytes)?,
        [1..=0x7F, 0, _, 0, ..] => from_utf16(file, u16::from_le_bytes)?,
        [0, 1..=0x7F, 0, _, ..] => from_utf16(file, u16::from_be_bytes)?,
        _ => file.into(),
    };
    let mut clean = Vec::with_capacity(decoded.len());
    let mut rest = decoded.expose();
    loop {
        // Joining marked files with `cat` leaves marks at the start of later lines.
        while let (None | Some(b'\n'), [0xEF, 0xBB, 0xBF, after @ ..]) = (clean.last(), rest) {
            rest = after;
        }
        let (byte, after) = match rest {
            [] => return Ok(clean.into()),
            [b'\r', b'\n', after @ ..] | [b'\r', after @ ..] => (b'\n', after),
            [byte, after @ ..] => (*byte, after),
        };
        clean.push(byte);
        rest = after;
    }
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<Secret, BrokenUtf16> {
    let (pairs, []) = bytes.as_chunks() else {
        return Err(BrokenUtf16);
    };
    let mut utf8 = Secret::default();
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        let character = character.map_err(|_| BrokenUtf16)?;
        utf8.push(character.encode_utf8(&mut [0; 4]).as_bytes());
    }
    Ok(utf8)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn display_cannot_start_a_line_or_drive_a_terminal() {
        let text = Text::from(&b"a\nb\x1b[2J\xe9 \xc3\xa9\xe2\x80\xae\xc2\x9b"[..]);
        assert_eq!(text.to_string(), "a\\x0Ab\\x1B[2J\\xE9 é\\u{202e}\\u{9b}");
    }

    #[test]
    fn json_can_be_made_safe_for_a_terminal() {
        let json = serde_json::to_string("é\x1b\x7f\u{9b}\u{202e}").unwrap();
        assert_eq!(terminal_safe_json(&json), r#""é\u001b\u007f\u009b\u202e""#);
    }

    #[test]
    fn json_keeps_every_byte() {
        for text in [Text::from("é\"\n"), Text::from(&b"caf\xe9"[..])] {
            let json = serde_json::to_string(&text).unwrap();
            assert_eq!(serde_json::from_str::<Text>(&json).unwrap(), text);
        }
    }

    #[test]
    fn saved_files_read_the_same_as_clean_ones() {
        let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| -> Vec<u8> {
            text.encode_utf16().flat_map(unit).collect()
        };
        for file in [
            "aé\nb\n".into(),
            "\u{feff}aé\r\n\u{feff}b\r\n".into(),
            "aé\rb\r".into(),
            utf16("\u{feff}aé\r\nb\r\n", u16::to_le_bytes),
            utf16("\u{feff}aé\nb\n", u16::to_be_bytes),
            utf16("aé\nb\n", u16::to_le_bytes),
            utf16("aé\nb\n", u16::to_be_bytes),
        ] {
            assert_eq!(normalise(&file).unwrap().expose(), "aé\nb\n".as_bytes());
        }
        assert_eq!(normalise(b"\xff\xfea\0b"), Err(BrokenUtf16));
    }
}
