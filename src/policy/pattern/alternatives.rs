//! Sorting a pattern's alternatives by the kind of caller that each one names.
//!
//! A credential has room for one pattern, so `/CN=robot|AGENT:workers/*` must be able to name both.

use super::dialect;
use crate::policy::principal::Service;

/// The alternatives of each kind, joined again and without their prefix. A pattern
/// that names no service comes back as it is.
pub fn by_kind(pattern: &[u8]) -> Vec<(Option<Service>, Vec<u8>)> {
    let mut parts: Vec<(_, Vec<u8>)> = Vec::new();
    for alternative in alternatives(pattern) {
        let after = |kind: Service| {
            let (start, rest) = alternative.split_at_checked(kind.prefix().len())?;
            start.eq_ignore_ascii_case(kind.prefix().as_bytes()).then_some((Some(kind), rest))
        };
        let (kind, body) = Service::ALL.into_iter().find_map(after).unwrap_or((None, alternative));
        match parts.iter_mut().find(|(known, _)| *known == kind) {
            Some((_, part)) => part.extend([b"|", body].concat()),
            None => parts.push((kind, body.into())),
        }
    }
    parts
}

/// Split at each bar that is outside parentheses and brackets.
pub fn alternatives(pattern: &[u8]) -> Vec<&[u8]> {
    let mut divides = dialect::dividing_bars(pattern).into_iter();
    pattern.split(|&byte| byte == b'|' && divides.next() == Some(true)).collect()
}
