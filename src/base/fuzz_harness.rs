//! What each module's `fuzz.rs` is written with.

use std::fmt::Display;

use super::text;

/// One way in for hostile bytes.
pub struct Parser {
    pub name: &'static str,
    /// Inputs that `check` accepts, for the fuzzer to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
    /// Panics if a property does not hold. `None` means that the input was refused.
    pub check: fn(&[u8]) -> Option<()>,
}

pub fn seeds<const N: usize>(each: [impl AsRef<[u8]>; N]) -> Vec<Vec<u8>> {
    each.iter().map(|seed| seed.as_ref().to_vec()).collect()
}

/// Like [`Result::ok`], but an error must be fit to show.
#[track_caller]
pub fn accepted<T>(outcome: Result<T, impl Display>) -> Option<T> {
    match outcome {
        Ok(value) => Some(value),
        Err(error) => {
            assert_fit_to_show(error);
            None
        }
    }
}

/// It says something, in one line that cannot drive a terminal.
#[track_caller]
pub fn assert_fit_to_show(message: impl Display) {
    let message = message.to_string();
    assert!(!message.is_empty() && !message.contains(text::rearranges_text), "{message:?}");
}

/// For a parser that takes several things: `N` parts between NULs, of which the last may hold more.
pub fn parts<const N: usize>(input: &[u8]) -> [&[u8]; N] {
    let mut parts = input.splitn(N, |&byte| byte == 0);
    std::array::from_fn(|_| parts.next().unwrap_or_default())
}
