//! The file name, less its suffix, under which MyProxy keeps a credential.
//!
//! It is `user` or `user-name`, so `a-b` may be either. It cannot be trusted
//! to say whose the files are.

use openssl::hash::{MessageDigest, hash};

use crate::base::text::Text;
use crate::protocol::CredentialId;

/// MyProxy's default. A site can change it, so reading accepts either form of a part.
const MAX_PLAIN_PART: usize = 80;
const MD5_DIGITS: usize = 32;

pub(super) fn of(id: &CredentialId) -> Option<Text> {
    let part = |text: &Text| match text.as_bytes() {
        long if long.len() > MAX_PLAIN_PART || long.contains(&b'/') => hashed(long),
        short => Some(plain(short)),
    };
    let parts: Option<Vec<_>> = [&id.username].into_iter().chain(&id.name).map(part).collect();
    Some(parts?.join(&b'-').into())
}

/// The username that `stem` stands for, given what its data file records.
///
/// Early servers recorded no username. One that they hashed is most often a
/// certificate's name, so each of `guesses` is tried.
pub(super) fn username(
    stem: &Text,
    recorded: Option<Text>,
    name: Option<&Text>,
    guesses: [Text; 2],
) -> Result<Text, &'static str> {
    const MISFILED: &str = "its USERNAME and NAME lines do not match the file's name";
    let without_name = |name| {
        forms(name).find_map(|form| stem.as_bytes().strip_suffix(&*form)?.strip_suffix(b"-"))
    };
    let part = name.map_or(Some(stem.as_bytes()), without_name).ok_or(MISFILED)?;
    let fits = |username: &Text| forms(username).any(|form| form == part);
    let looks_hashed = part.len() == MD5_DIGITS
        && part.iter().all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f'));
    match recorded {
        Some(username) => Some(username).filter(fits).ok_or(MISFILED),
        None if looks_hashed => guesses.into_iter().find(fits).ok_or(
            "its name is a hash of an unknown username; add a USERNAME= line before END_OPTIONS",
        ),
        None => Ok(part.into()),
    }
}

fn forms(part: &Text) -> impl Iterator<Item = Vec<u8>> + use<> {
    [plain(part.as_bytes())].into_iter().chain(hashed(part.as_bytes()))
}

fn plain(part: &[u8]) -> Vec<u8> {
    part.strip_prefix(b".").map_or_else(|| part.to_vec(), |rest| [b"-", rest].concat())
}

fn hashed(part: &[u8]) -> Option<Vec<u8>> {
    Some(hex::encode(hash(MessageDigest::md5(), part).ok()?).into_bytes())
}
