//! Translating MyProxy's patterns into the syntax of the `regex` crates.
//!
//! There are two steps, as in the reference: swap the meanings of `*`, `?` and
//! `.` with and without a backslash, then read the result as a POSIX extended
//! regular expression.

use std::collections::HashSet;
use std::fmt::Write;

use crate::base::text;
use crate::pki::{Name, label_len};

/// The extensions that the reference gets from its C library, and that `regex` spells alike.
const GNU_ESCAPES: &[u8] = b"wWsSbB<>";

/// The pattern as `regex::bytes` syntax, unanchored.
pub(super) fn translate(pattern: &[u8]) -> Result<String, &'static str> {
    from_posix(&to_posix(pattern)?)
}

pub(super) fn to_posix(mut pattern: &[u8]) -> Result<Vec<u8>, &'static str> {
    let mut posix = Vec::new();
    loop {
        let (piece, rest): (&[u8], _) = match pattern {
            [] => return Ok(posix),
            [b'\\'] => return Err("it ends with a backslash"),
            [b'*', rest @ ..] => (b".*", rest),
            [b'?', rest @ ..] => (b".", rest),
            [b'.', rest @ ..] => (b"\\.", rest),
            [b'\\', swapped @ (b'*' | b'?' | b'.'), rest @ ..] => {
                (std::slice::from_ref(swapped), rest)
            }
            [b'\\', ..] => pattern.split_at(2),
            _ => pattern.split_at(1),
        };
        posix.extend_from_slice(piece);
        pattern = rest;
    }
}

/// Each escape, each bracket expression, and each other byte. This reads brackets with the
/// translation's own code, so that the two cannot disagree about where one ends.
pub(in crate::policy) fn atoms(mut posix: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let rest = match posix {
            [] => return None,
            [b'[', members @ ..] => bracket(members, &mut String::new()).unwrap_or_default(),
            [b'\\', _, rest @ ..] | [_, rest @ ..] => rest,
        };
        posix.split_off(..posix.len() - rest.len())
    })
}

/// For each `|` in `pattern`, whether it divides the whole.
pub(super) fn dividing_bars(pattern: &[u8]) -> Vec<bool> {
    let (mut bars, mut depth) = (Vec::new(), 0_usize);
    for atom in atoms(&to_posix(pattern).unwrap_or_default()) {
        match atom {
            b"(" => depth += 1,
            b")" => depth = depth.saturating_sub(1),
            b"|" => bars.push(depth == 0),
            _ => bars.extend(atom.iter().filter(|&&byte| byte == b'|').map(|_| false)),
        }
    }
    bars
}

/// The slashes that cannot begin an attribute, since no `LABEL=` can follow them. Only these
/// spell out a value, as in `/O=A/S Lab/*`. Each is known by the number of bytes after it.
fn slashes_in_values(posix: &[u8]) -> HashSet<usize> {
    let (mut slashes, mut after_groups, mut bytes_after) = (HashSet::new(), Vec::new(), 0);
    // Whether what follows may match the rest of a label and its `=`. In warning, it may.
    let (mut label_follows, mut is_repeated) = (false, false);
    for atom in atoms(posix).collect::<Vec<_>>().into_iter().rev() {
        if atom == b"/" && !label_follows {
            slashes.insert(bytes_after);
        }
        let repeats = matches!(atom, b"*" | b"+" | b"?" | b"{");
        label_follows = match atom {
            b")" => {
                after_groups.push(label_follows);
                label_follows
            }
            b"|" => after_groups.last() == Some(&true),
            b"(" => {
                after_groups.pop();
                true
            }
            _ if repeats || is_repeated => true,
            b"." | b"^" | [b'[', ..] | [.., b'='] => true,
            [b'\\', escaped] if GNU_ESCAPES.contains(escaped) => true,
            [.., byte] if label_len(&[*byte]) == 1 => label_follows,
            _ => false,
        };
        (is_repeated, bytes_after) = (repeats, bytes_after + atom.len());
    }
    slashes
}

fn from_posix(mut posix: &[u8]) -> Result<String, &'static str> {
    let mut regex = String::new();
    let mut open_groups = Vec::new();
    let slashes_in_values = slashes_in_values(posix);
    // Where the last thing that can be repeated begins in `regex`.
    let mut last_atom = None;
    while let Some((&byte, mut rest)) = posix.split_first() {
        let mut atom = Some(regex.len());
        match byte {
            b'(' => {
                open_groups.extend(atom.take());
                regex.push_str("(?:");
            }
            // Unchecked, `a)|(b` would escape the anchors around the whole pattern.
            b')' => {
                atom = Some(open_groups.pop().ok_or("a \")\" has no \"(\"")?);
                regex.push(')');
            }
            b'|' | b'^' | b'$' => {
                atom = None;
                regex.push(byte.into());
            }
            b'*' | b'+' | b'?' | b'{' => {
                atom = last_atom;
                let start = atom.ok_or("a repetition has nothing to repeat")?;
                // In POSIX `a+?` is `(a+)?`, not a lazy `a+`.
                if regex.ends_with(['*', '+', '?', '}']) {
                    regex.insert_str(start, "(?:");
                    regex.push(')');
                }
                match byte {
                    b'{' => rest = interval(rest, &mut regex)?,
                    _ => regex.push(byte.into()),
                }
            }
            b'.' => regex.push('.'),
            b'/' if slashes_in_values.contains(&rest.len()) => any_slash(&mut regex),
            b'[' => rest = bracket(rest, &mut regex)?,
            b'\\' => rest = escape(rest, &mut regex)?,
            _ => literal(byte, &mut regex),
        }
        (last_atom, posix) = (atom, rest);
    }
    if open_groups.is_empty() { Ok(regex) } else { Err("a \"(\" is not closed") }
}

fn literal(byte: u8, regex: &mut String) {
    if byte.is_ascii_alphanumeric() {
        regex.push(byte.into());
    } else {
        let _ = write!(regex, "\\x{byte:02X}");
    }
}

fn any_slash(regex: &mut String) {
    regex.extend(['[', '/', Name::INNER_SLASH, ']']);
}

fn escape<'a>(posix: &'a [u8], regex: &mut String) -> Result<&'a [u8], &'static str> {
    // A spelled-out backslash asks for a separator inside a value, so it may match a masked one.
    if let [b'\\', b'\\', separator @ (b'/' | b'+'), rest @ ..]
    | [b'\\', separator @ b'/', rest @ ..] = posix
        && !matches!(rest.first(), Some(b'*' | b'+' | b'?' | b'{'))
    {
        let mask = if *separator == b'/' { Name::MASKED_SLASH } else { Name::MASKED_PLUS };
        let _ = write!(regex, "\\\\[{}{mask}]", char::from(*separator));
        return Ok(rest);
    }
    let (&byte, rest) = posix.split_first().ok_or("it ends with a backslash")?;
    match byte {
        b'1'..=b'9' => return Err("back-references are not supported"),
        b'/' => any_slash(regex),
        _ if GNU_ESCAPES.contains(&byte) => regex.extend(['\\', byte.into()]),
        b'`' => regex.push('^'),
        b'\'' => regex.push('$'),
        _ => literal(byte, regex),
    }
    Ok(rest)
}

fn interval<'a>(posix: &'a [u8], regex: &mut String) -> Result<&'a [u8], &'static str> {
    let (bounds, rest) = text::split_once(posix, b'}').ok_or("a \"{\" is not closed")?;
    if !bounds.iter().all(|byte| byte.is_ascii_digit() || *byte == b',') {
        return Err("\"{...}\" must hold one or two numbers");
    }
    regex.push_str(if bounds.starts_with(b",") { "{0" } else { "{" });
    regex.extend(bounds.iter().copied().map(char::from));
    regex.push('}');
    Ok(rest)
}

/// Inside brackets a backslash is itself, and so is a `]` that comes first.
fn bracket<'a>(posix: &'a [u8], regex: &mut String) -> Result<&'a [u8], &'static str> {
    const CLASSES: [&str; 12] = [
        "alnum", "alpha", "blank", "cntrl", "digit", "graph", "lower", "print", "punct", "space",
        "upper", "xdigit",
    ];

    let members = posix.strip_prefix(b"^");
    regex.push('[');
    if members.is_some() {
        // Otherwise `[^/]` would match a slash.
        regex.extend(['^', Name::INNER_SLASH]);
    }
    let members = members.unwrap_or(posix);
    let mut rest = members;
    loop {
        rest = match rest {
            [] => return Err("a \"[\" is not closed"),
            [b']', after @ ..] if rest.len() < members.len() => {
                regex.push(']');
                return Ok(after);
            }
            [b'[', b':', named @ ..] => {
                let class = |class: &'static str| {
                    Some((class, named.strip_prefix(class.as_bytes())?.strip_prefix(b":]")?))
                };
                let (class, after) =
                    CLASSES.into_iter().find_map(class).ok_or("unknown character class")?;
                regex.extend(["[:", class, ":]"]);
                after
            }
            [b'[', b'.' | b'=', ..] => return Err("collating elements are not supported"),
            [low, b'-', high, after @ ..] if *high != b']' => {
                literal(*low, regex);
                regex.push('-');
                literal(*high, regex);
                after
            }
            [member, after @ ..] => {
                literal(*member, regex);
                after
            }
        };
    }
}
