//! Patterns that compile, but cannot match or do not say what their author meant.

use std::sync::LazyLock;

use regex::bytes::{Regex, RegexBuilder};

use super::Pattern;
use super::pattern::alternatives::{alternatives, by_kind};
use super::pattern::dialect::atoms;
use super::pattern::{FQAN, after, without_prefix};
use super::principal::{ANONYMOUS, Service};
use crate::base::text;

/// Stands for an escape or a bracket expression, whose insides are not plain text.
const OPAQUE: u8 = b'\\';

/// Signs of a mistake in a pattern's [`outline`], most telling first.
const SIGNS: &[(&str, &str)] = &[
    (
        r"^\*/CN=\(*(/|\*/|CN=|(?i:PORTAL|AGENT|TPM|TOKEN|GROUP|FQAN|SUBJECT):)",
        "cannot match, since it takes all that follows for a common name; put -x before its flag, or leave out the first */CN=",
    ),
    (
        r"^'|^[^']*'$",
        "has a single quote, which is matched as it is and does not join words; use double quotes",
    ),
    (
        r"[^ -~]",
        r"cannot match, since names print each byte outside ASCII in hexadecimal; write é as \\xC3\\xA9",
    ),
    (
        r"=[^/|]*, ?(CN|OU|O|DC|C|L|ST|UID)=",
        "is in LDAP's order, with commas; write CN=x,O=y as /O=y/CN=x",
    ),
    (
        r"/(E|Email|EMAIL|email|(?i:e-mail)|emailaddress|EmailAddress|EMAILADDRESS)=",
        "names an attribute that is printed otherwise; write emailAddress=",
    ),
    (r"/(USERID|userId|userid)=", "names an attribute that is printed otherwise; write UID="),
    (
        r"/(cn|ou|o|dc|c|l|st)=",
        "has an attribute in lower case, and case counts; write CN=, O= and so on",
    ),
    (r"(^|[/=])\.\*", "has \".*\", which here is a dot and then anything; write * alone"),
    (
        r"[^|(^]\([^|()]*\)($|[^+{\\])",
        r"has parentheses that only group, and match nothing; write \( and \) for those in a name",
    ),
    (
        r"[A-Za-z0-9 ]\+",
        r"has a + that repeats the character before it; write \+ for one in a name",
    ),
    (r"/$", "ends with a slash, but must match the whole name; add * for the names below it"),
    (r"^ | $", "begins or ends with a space, which must then be in the name; remove it"),
];

impl Pattern {
    /// The issuers of tokens that it names outright.
    pub fn issuers(&self) -> Vec<String> {
        let named = |each: &[u8]| {
            let name =
                after(Service::Token.prefix(), each).or(after(Service::Group.prefix(), each))?;
            let (issuer, _) = str::from_utf8(name).ok()?.split_once('/')?;
            (!issuer.contains(['*', '?', '(', '[', '{', '+', '^', '\\'])).then(|| issuer.into())
        };
        alternatives(self.source().as_bytes()).into_iter().filter_map(named).collect()
    }

    /// What is probably wrong and how to mend it, worded to follow the pattern.
    pub fn warning(&self) -> Option<&'static str> {
        static COMPILED: LazyLock<Vec<(Regex, &str)>> = LazyLock::new(|| {
            let compile = |sign| RegexBuilder::new(sign).unicode(false).build().ok();
            SIGNS.iter().filter_map(|(sign, warning)| Some((compile(sign)?, *warning))).collect()
        });

        let parts = by_kind(self.source().as_bytes());
        let lacks_its_second_half = |(kind, part): &(_, Vec<u8>)| {
            matches!(kind, Some(Service::Agent | Service::Token | Service::Group))
                && alternatives(part)
                    .iter()
                    .any(|each| !each.iter().any(|byte| br"/*?[\".contains(byte)))
        };
        if parts.iter().any(lacks_its_second_half) {
            return Some("cannot match, since such a name has a slash; add /* for all below it");
        }
        let (_, source) = parts.into_iter().find(|(kind, _)| kind.is_none())?;
        let source = without_prefix(&source);
        if alternatives(source).iter().any(|each| after(FQAN, each).is_some()) {
            return Some(
                "has FQAN: after a bar, where it is plain text; write it once, at the start",
            );
        }
        if self.is_about_fqans() {
            let is_short = |each: &&[u8]| {
                !each.ends_with(b"*")
                    && !each.ends_with(br"\?")
                    && !text::contains(each, b"/Capability=")
            };
            return alternatives(source).iter().any(is_short).then_some(
                r"must match a whole FQAN, which most VOs end in /Role=NULL/Capability=NULL; add (/*)\? to it",
            );
        }
        let outline = outline(source);
        if let Some((_, warning)) = COMPILED.iter().find(|(sign, _)| sign.is_match(&outline)) {
            Some(warning)
        } else if has_bare_hex_escape(source) {
            Some(r"has \x, which matches a plain x; double the backslash, as in \\xC3")
        } else if !alternatives(source).iter().all(|each| may_begin_a_name(&self::outline(each))) {
            Some(
                "cannot match, since a whole name begins with a slash; begin with / or */, \
                 and put double quotes around a pattern that holds spaces",
            )
        } else {
            None
        }
    }
}

/// The pattern with each escape and bracket expression as one [`OPAQUE`].
fn outline(pattern: &[u8]) -> Vec<u8> {
    atoms(pattern).map(|atom| if let [byte] = atom { *byte } else { OPAQUE }).collect()
}

fn has_bare_hex_escape(mut pattern: &[u8]) -> bool {
    loop {
        pattern = match pattern {
            [] => return false,
            [b'\\', b'x', ..] => return true,
            [b'\\', _, rest @ ..] | [_, rest @ ..] => rest,
        };
    }
}

/// "none" is how a list is closed on purpose.
fn may_begin_a_name(alternative: &[u8]) -> bool {
    match alternative.strip_prefix(b"^").unwrap_or(alternative) {
        [b'/' | b'*' | b'?' | b'(' | OPAQUE, ..] => true,
        word @ [b'<', ..] => word.contains(&b'*') || word.starts_with(ANONYMOUS.as_bytes()),
        word => word.eq_ignore_ascii_case(b"none"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn warning(source: &str) -> Option<&'static str> {
        Pattern::new(&source.into()).unwrap().warning()
    }

    #[test]
    fn each_mistake_is_named() {
        for (source, words) in [
            ("'/O=Grid/CN=Some", "single quote"),
            ("/O=Café/*", "outside ASCII"),
            (r"/O=Caf\xC3\xA9/*", "double the backslash"),
            ("CN=x,O=y", "LDAP"),
            ("*CN=x, O=y", "LDAP"),
            ("*/Email=a@example.org", "emailAddress="),
            ("*/USERID=a", "UID="),
            ("/o=Grid/*", "lower case"),
            ("/O=Grid/.*", "a dot"),
            ("*/CN=robot (admin)", "parentheses"),
            ("*/CN=a+b", "repeats"),
            ("/O=Grid/", "ends with a slash"),
            ("/O=Grid/CN=a ", "space"),
            ("Org", "begins with a slash"),
            ("", "begins with a slash"),
            ("anonymous", "begins with a slash"),
            ("*/CN=a|CN=b", "begins with a slash"),
        ] {
            assert!(warning(source).is_some_and(|warning| warning.contains(words)), "{source}");
        }
    }

    #[test]
    fn sound_patterns_raise_no_warning() {
        for source in [
            "none",
            "*",
            "<anonymous>",
            "SUBJECT:/O=Grid/*",
            "*/CN=O'Brien",
            "/O=Example, Inc./CN=*",
            "*/CN=www.*",
            r"/O=Caf\\xC3\\xA9/*",
            r"*/CN=robot \(admin\)",
            r"*/CN=a\+b",
            r"*/CN=(host/)\?node[0-9]+.example.org",
            r"*/CN=[[:alpha:]a+]+\w+",
            "*/CN=(a|b)",
            "(/CN=a)|(/CN=b)",
            "^/CN=a$",
            "*/emailAddress=a@example.org",
        ] {
            assert_eq!(warning(source), None, "{source}");
        }
    }
}
