//! The settings of the HTTPS port, and of each door on it.

pub mod attestation;
pub mod hosts;
pub mod https;
pub mod tokens;

/// A name that becomes part of a principal. The error follows "its name".
fn plain_name(word: &[u8]) -> Result<String, &'static str> {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"._-".contains(byte);
    match (1..=64).contains(&word.len()) && word.iter().all(is_plain) {
        true => Ok(String::from_utf8_lossy(word).into_owned()),
        false => Err("is up to 64 letters, digits, dots, dashes and underscores"),
    }
}
