//! Sorting a pattern's alternatives by the kind of caller that each one names.
//!
//! A credential has room for one pattern, so `/CN=robot|AGENT:workers/*` must be able to name both.

use super::Service;

/// The alternatives of each kind, joined again and without their prefix. A pattern
/// that names no service comes back as it is.
pub(super) fn by_kind(pattern: &[u8]) -> Vec<(Option<Service>, Vec<u8>)> {
    let mut parts: Vec<(_, Vec<u8>)> = Vec::new();
    for alternative in alternatives(pattern) {
        let after = |kind: Service| {
            let (start, rest) = alternative.split_at_checked(kind.prefix().len())?;
            start.eq_ignore_ascii_case(kind.prefix().as_bytes()).then_some((Some(kind), rest))
        };
        let (kind, body) = Service::ALL.into_iter().find_map(after).unwrap_or((None, &alternative));
        match parts.iter_mut().find(|(known, _)| *known == kind) {
            Some((_, part)) => part.extend([b"|", body].concat()),
            None => parts.push((kind, body.into())),
        }
    }
    parts
}

/// Split at each bar that is outside parentheses.
pub(super) fn alternatives(pattern: &[u8]) -> Vec<Vec<u8>> {
    let mut depth = 0_usize;
    let divides = |atom: &&[u8]| {
        match *atom {
            b"(" => depth += 1,
            b")" => depth = depth.saturating_sub(1),
            _ => {}
        }
        *atom == b"|" && depth == 0
    };
    atoms(pattern).collect::<Vec<_>>().split(divides).map(<[_]>::concat).collect()
}

/// Each escape, each bracket expression, and each other byte.
pub(super) fn atoms(mut pattern: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let rest = match pattern {
            [] => return None,
            [b'\\', escaped, rest @ ..] if escaped.is_ascii() => rest,
            [b'[', b'^', _, rest @ ..] | [b'[', _, rest @ ..] => after_bracket(rest),
            [_, rest @ ..] => rest,
        };
        let atom;
        (atom, pattern) = pattern.split_at(pattern.len() - rest.len());
        Some(atom)
    })
}

fn after_bracket(mut members: &[u8]) -> &[u8] {
    loop {
        members = match members {
            [] => return members,
            [b']', rest @ ..] => return rest,
            // The end of a class such as `[:digit:]`.
            [b'a'..=b'z', b':', b']', rest @ ..] | [_, rest @ ..] => rest,
        };
    }
}
