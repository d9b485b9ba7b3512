//! A pattern from the config or from a credential's owner.

pub mod alternatives;
pub mod dialect;
pub mod error;
mod matcher;

use std::sync::{Arc, LazyLock};

use super::Principal;
use super::principal::{ANONYMOUS, Caller, Service};
use crate::base::cache::Cache;
use crate::base::text::{self, Text};
use alternatives::by_kind;
use error::PatternError;
use matcher::Matcher;

/// A site's owners mostly paste the same few patterns, which take a few KiB each.
const REMEMBERED_BYTES: usize = 8 << 20;
pub(super) const FQAN: &str = "FQAN:";

#[derive(Clone, Debug)]
pub struct Pattern {
    source: Text,
    regexes: Arc<Regexes>,
    /// What it says of certificates is then about their attributes, and not their names.
    is_about_fqans: bool,
}

/// One for each kind of caller that the pattern names. `None` is certificates and `<anonymous>`.
type Regexes = Vec<(Option<Service>, Matcher)>;

impl Pattern {
    pub fn new(source: &Text) -> Result<Self, PatternError> {
        // Compiling takes far longer than the rest of a decision.
        static COMPILED: LazyLock<Cache<Text, Arc<Regexes>>> =
            LazyLock::new(|| Cache::new(REMEMBERED_BYTES));

        let regexes = match COMPILED.get(source) {
            Some(regexes) => regexes,
            None => {
                let each = by_kind(source.as_bytes()).into_iter().map(|(kind, part)| {
                    Ok((kind, compile(if kind.is_none() { without_prefix(&part) } else { &part })?))
                });
                let regexes = Arc::new(each.collect::<Result<Regexes, _>>()?);
                let bytes: usize = regexes.iter().map(|(_, regex)| regex.bytes()).sum();
                COMPILED.put(source.clone(), Arc::clone(&regexes), source.as_bytes().len() + bytes);
                regexes
            }
        };
        let is_about_fqans =
            text::contains(&source.as_bytes().to_ascii_uppercase(), FQAN.as_bytes())
                && by_kind(source.as_bytes())
                    .iter()
                    .any(|(kind, part)| kind.is_none() && after(FQAN, part).is_some());
        Ok(Self { source: source.clone(), regexes, is_about_fqans })
    }

    pub fn source(&self) -> &Text {
        &self.source
    }

    pub fn is_about_fqans(&self) -> bool {
        self.is_about_fqans
    }

    pub fn names_only_services(&self) -> bool {
        self.regexes.iter().all(|(kind, _)| kind.is_some())
    }

    pub fn names_bearers(&self) -> bool {
        self.regexes.iter().any(|(kind, _)| matches!(kind, Some(Service::Token | Service::Group)))
    }

    /// By its name, or by one of its attributes or groups.
    pub fn admits(&self, caller: &Caller) -> bool {
        self.matches(caller.principal())
            || self.matching_fqan(caller).is_some()
            || self.matches_a_group(caller)
    }

    fn matches_a_group(&self, caller: &Caller) -> bool {
        let mut regexes = self.regexes.iter().filter(|(kind, _)| *kind == Some(Service::Group));
        regexes.any(|(_, regex)| {
            regex.first_match(caller.groups().iter().map(String::as_bytes)).is_some()
        })
    }

    pub fn matching_fqan<'a>(&self, caller: &'a Caller) -> Option<&'a String> {
        let (_, regex) =
            self.regexes.iter().find(|(kind, _)| kind.is_none() && self.is_about_fqans)?;
        let fqans = Some(caller.fqans()).filter(|all| !all.is_empty())?;
        fqans.get(regex.first_match(fqans.iter().map(String::as_bytes))?)
    }

    pub(super) fn matches(&self, principal: &Principal) -> bool {
        match principal {
            Principal::Anonymous | Principal::Certificate(_) if self.is_about_fqans => false,
            Principal::Anonymous => self.accepts(None, ANONYMOUS),
            Principal::Certificate(name) => name.matches(|name: &str| self.accepts(None, name)),
            Principal::Service(kind, name) => self.accepts(Some(*kind), name),
        }
    }

    fn accepts(&self, kind: Option<Service>, name: &str) -> bool {
        self.regexes.iter().any(|(own, regex)| *own == kind && regex.is_match(name.as_bytes()))
    }

    /// Whether it matches names that nobody had in mind, however that is spelled.
    pub fn matches_anybody(&self) -> bool {
        !self.is_about_fqans
            && ["/C=ZZ/O=zq7/CN=zq7", "/DC=zq7/CN=7"].iter().all(|name| self.accepts(None, name))
    }
}

pub(super) fn after<'a>(prefix: &str, source: &'a [u8]) -> Option<&'a [u8]> {
    let (start, rest) = source.split_at_checked(prefix.len())?;
    start.eq_ignore_ascii_case(prefix.as_bytes()).then_some(rest)
}

/// As in MyProxy, either prefix covers all the alternatives that follow it.
pub(super) fn without_prefix(source: &[u8]) -> &[u8] {
    after(FQAN, source).or(after("SUBJECT:", source)).unwrap_or(source)
}

fn compile(source: &[u8]) -> Result<Matcher, PatternError> {
    Matcher::new(&dialect::translate(source).map_err(PatternError::Syntax)?)
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::process::{Command, Stdio};

    use proptest::prelude::*;

    use super::*;
    use crate::pki::Name;
    use crate::seeded;

    fn matches(pattern: &str, attributes: &[(&str, &str)]) -> bool {
        Pattern::new(&pattern.into())
            .unwrap()
            .matches(&Principal::Certificate(Name::of(attributes)))
    }

    #[test]
    fn the_dialect_admits_and_refuses() {
        for (pattern, admitted, refused) in [
            ("*/CN=robot", "robot", "robot2"),
            ("/O=Grid/CN=robot ?", "robot 1", "robot 12"),
            ("*/CN=a.example", "a.example", "aXexample"),
            (r"*/CN=a\.example", "aXexample", "aexample"),
            (r"*/CN=[[:digit:]]\*", "123", "12a"),
            (r"*/CN=robots\?", "robot", "robotss"),
            (r"*/CN=robot \(admin\)", "robot (admin)", "robot admin"),
            ("*/CN=a|*/CN=(b|c(d|e))", "ce", "ab"),
            ("subject:*/CN=a{2,3}", "aaa", "aaaa"),
            ("*/CN=host/a.example", "host/a.example", "host/b.example"),
            (r"*/CN=host\\/a.example", "host/a.example", "hosta.example"),
            (r"*/CN=Caf\\xC3\\xA9", "Café", "Cafe"),
            ("*/CN=victim", "victim", "me/CN=victim"),
            (r"/O=Grid/CN=me\\/CN=x", "me/CN=x", "me"),
            (r"*\/CN=victim", "victim", "me/CN=victim"),
            (r"*\+UID=victim|*/CN=a\+b", "a+b", "me+UID=victim"),
            (r"*/CN=me\\\+UID=x", "me+UID=x", "me/UID=x"),
        ] {
            assert!(matches(pattern, &[("O", "Grid"), ("CN", admitted)]), "{pattern} {admitted}");
            assert!(!matches(pattern, &[("O", "Grid"), ("CN", refused)]), "{pattern} {refused}");
        }
    }

    /// Whether `pattern` matches `/O=Lab/OU=unit/CN=name`.
    fn admits(pattern: &str, unit: &str, name: &str) -> bool {
        matches(pattern, &[("O", "Lab"), ("OU", unit), ("CN", name)])
    }

    #[test]
    fn a_slash_that_may_begin_an_attribute_matches_none_in_a_value() {
        for pattern in [
            "/O=Lab/OU=Ops/*",
            "*/OU=Ops/C*",
            "*/OU=Ops/?*",
            "*/OU=Ops[/]*",
            "*/OU=Ops/+*",
            r"*/OU=Ops/\w*",
            "*/OU=Ops/[A-Z]*",
            r"*/OU=Ops/ \?*",
            r"*/OU=Ops/( a)\?*",
            "*/OU=Ops/ {0,1}*",
            "*/OU=(Ops/|Dev/)*",
            "*/OU=Ops((/CN)|/UID)*",
            "*/OU=[^/]+/CN=x",
        ] {
            assert!(admits(pattern, "Ops", "x"), "{pattern}");
            assert!(!admits(pattern, "Ops/CNC", "x"), "{pattern}");
        }
    }

    #[test]
    fn a_pattern_that_spells_out_a_value_matches_its_slash() {
        for (pattern, unit) in [
            ("/O=Lab/OU=A/S Lab/*", "A/S Lab"),
            ("/O=Lab/OU=R/D/CN=x", "R/D"),
            ("*/OU=(R/D|Ops)/*", "R/D"),
            ("*/OU=https://a.example/b/*", "https://a.example/b"),
            (r"*/OU=R\/*", "R/D"),
            (r"*/OU=R\\/*", "R/D"),
            ("*/OU=R?D/*", "R/D"),
        ] {
            assert!(admits(pattern, unit, "x"), "{pattern}");
            assert!(!admits(pattern, &unit.replace('/', ""), "x"), "{pattern}");
        }
        assert!(admits("*/CN=a/b|/CN=c", "Ops", "a/b"));
    }

    #[test]
    fn only_a_last_common_name_can_be_a_service() {
        assert!(admits("*/CN=host/*", "Ops", "host/localhost"));
        assert!(admits("*/CN=svc/*.example.org", "Ops", "svc/a.example.org"));
        assert!(!admits("*/OU=host/*", "host/a.example", "x"));
        for value in ["Users/Guests", "Users/a.example/b", "Users/A. Guest"] {
            assert!(!admits("*/CN=Users/*", "Ops", value), "{value}");
        }
        assert!(!matches("/CN=Users/*", &[("CN", "Users/a.example"), ("CN", "x")]));
    }

    #[test]
    fn only_a_prefix_reaches_a_service_and_it_reaches_nobody_else() {
        let callers = [
            Principal::Anonymous,
            Principal::Certificate(Name::of(&[("CN", "a")])),
            Principal::Service(Service::Portal, "a".into()),
            Principal::Service(Service::Agent, "a/1".into()),
            Principal::Service(Service::Tpm, "a".into()),
        ];
        for (pattern, expected) in [
            ("*", "yy---"),
            ("SUBJECT:*", "yy---"),
            ("*PORTAL:a", "-----"),
            ("(PORTAL:a)", "-----"),
            ("SUBJECT:PORTAL:a", "-----"),
            ("PORTAL:*", "--y--"),
            ("portal:(b|a)", "--y--"),
            ("PORTAL:b|a", "-----"),
            ("PORTAL:[b:]|*", "yy---"),
            ("PORTAL:[+-[:upper:]|*", "yy---"),
            ("/CN=[a:]|PORTAL:a", "-yy--"),
            ("PORTAL:", "-----"),
            ("AGENT:a", "-----"),
            ("AGENT:a/*", "---y-"),
            ("/CN=a|TPM:[|a]|AGENT:b/*|AGENT:a/1", "-y-yy"),
            (r"/CN=a\|TPM:a", "-----"),
        ] {
            let compiled = Pattern::new(&pattern.into()).unwrap();
            let verdicts =
                callers.iter().map(|caller| if compiled.matches(caller) { 'y' } else { '-' });
            assert_eq!(verdicts.collect::<String>(), expected, "{pattern}");
        }
    }

    #[test]
    fn unusable_patterns_are_refused_with_the_cause() {
        let refusal = |pattern: &str| Pattern::new(&pattern.into()).unwrap_err();
        assert_eq!(refusal("((a{99}){99}){99}"), PatternError::TooComplex);
        for pattern in
            ["a)|(b", "(a", "[a", r"(a)\1", "a\\", r"(\?i)a", "[z-a]", "a{x}", &"(".repeat(9999)]
        {
            assert!(matches!(refusal(pattern), PatternError::Syntax(_)), "{pattern}");
        }
    }

    #[test]
    fn all_of_a_callers_attributes_share_one_budget() {
        let pattern = Pattern::new(&"FQAN:/good|/vo/*a????????????????????".into()).unwrap();
        let holding = |fqans: &[String]| Caller::anonymous().supposing_fqans(fqans);
        // Each of these leads through states that no other does.
        let costly = |n: u64| {
            format!("/vo/{:064b}{}", n.wrapping_mul(0x9E37_79B9_7F4A_7C15), "0".repeat(21))
                .replace('1', "a")
        };
        let ending_well =
            |count| (0..count).map(costly).chain(["/good".into()]).collect::<Vec<_>>();
        assert!(pattern.admits(&holding(&ending_well(10))));
        assert!(!pattern.admits(&holding(&ending_well(1000))));
    }

    #[test]
    fn the_longest_list_of_names_compiles() {
        let names: Vec<_> =
            (0..300).map(|n| format!("*/OU=computers/CN=(robot/|)worker{n}.example.org")).collect();
        assert!(matches(&names.join("|"), &[("OU", "computers"), ("CN", "worker299.example.org")]));
    }

    #[test]
    fn the_budget_covers_a_full_request_of_alternatives_and_a_long_name() {
        let unit: String = (0..60).map(|n| format!("u{n} ")).collect();
        let name = [("DC", "org"), ("O", "Lab"), ("OU", &unit), ("CN", "worker 7 of a.example")];
        for shape in ["*/CN=worker # *", "*/O=*/OU=*/CN=* # of *.example", "*r #*"] {
            let mut pattern = shape.replace('#', "0");
            for n in 1.. {
                if pattern.len() > 16 * 1024 {
                    break;
                }
                pattern = format!("{pattern}|{}", shape.replace('#', &n.to_string()));
            }
            assert!(matches(&pattern, &name), "{shape}");
        }
    }

    #[test]
    fn a_match_that_passes_its_budget_is_none() {
        let ones = "1".repeat(30_000);
        assert!(matches("(*1){30}", &[("CN", &ones)]));
        assert!(!matches("(*1){3000}", &[("CN", &ones)]));
    }

    #[test]
    fn large_patterns_do_not_pile_up_in_memory() {
        let compiled = |n| Pattern::new(&format!("(a{{99}}){{300}}{n}").as_str().into()).unwrap();
        let all: Vec<_> = (0..24).map(|n| Arc::downgrade(&compiled(n).regexes)).collect();
        let kept: usize = all.iter().filter_map(|each| Some(each.upgrade()?[0].1.bytes())).sum();
        assert!((1..=REMEMBERED_BYTES).contains(&kept), "{kept}");
        assert!(all[0].upgrade().is_none());
    }

    /// The lines of `texts` that the system's POSIX matcher accepts.
    fn grep(posix: &[u8], texts: &[String]) -> Vec<String> {
        let mut grep = Command::new("grep");
        grep.env("LC_ALL", "C").arg("-Exe").arg(str::from_utf8(posix).unwrap());
        let mut child = grep.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        child.stdin.take().unwrap().write_all(texts.join("\n").as_bytes()).unwrap();
        String::from_utf8(child.wait_with_output().unwrap().stdout)
            .unwrap()
            .lines()
            .map(Into::into)
            .collect()
    }

    fn well_formed() -> impl Strategy<Value = String> {
        let atom =
            r"a|b|/|\.|\?|\\\.|\\\(|\[ab\]|\[\^a\]|\[\]a\]|\[a-c\.\]|\[\[:alpha:\]\]|\\w|-|&";
        atom.prop_recursive(3, 12, 3, |inner| {
            prop_oneof![
                proptest::collection::vec(inner.clone(), 2..4).prop_map(|parts| parts.concat()),
                (inner.clone(), inner.clone()).prop_map(|(a, b)| format!("({a}|{b})")),
                (inner, r"\*|\\\*|\\\?|\+|\{1,2\}|\+\\\?")
                    .prop_map(|(a, repeat)| format!("({a}){repeat}")),
            ]
        })
    }

    proptest! {
        #![proptest_config(seeded(128))]

        #[test]
        fn agrees_with_a_posix_matcher(
            pattern in well_formed(),
            texts in proptest::collection::vec(r"[ab]{1,4}|[ab./(\]\\&-]{1,3}", 200),
        ) {
            let regex = compile(pattern.as_bytes()).unwrap();
            let ours: Vec<_> = texts.iter().filter(|text| regex.is_match(text.as_bytes())).cloned().collect();
            prop_assert_eq!(ours, grep(&dialect::to_posix(pattern.as_bytes()).unwrap(), &texts));
        }

        #[test]
        fn a_plain_name_matches_only_itself(name in "[a-zA-Z0-9/=. @:,_-]{1,30}", extra in "[ -~]") {
            let regex = compile(format!("/{name}").as_bytes()).unwrap();
            let accepts = |text: String| regex.is_match(text.as_bytes());
            let verdicts = [format!("/{name}"), format!("/{name}{extra}"), format!("{extra}/{name}")].map(accepts);
            prop_assert_eq!(verdicts, [true, false, false]);
        }

        #[test]
        fn no_pattern_escapes_its_anchors(noise in r"[()|\[\]\\{},^$+a1]{0,8}") {
            // With no wildcard or negated set, nothing here can match a `#`.
            prop_assume!(!noise.contains("[^"));
            if let Ok(regex) = compile(noise.as_bytes()) {
                prop_assert!(!regex.is_match(b"a#") && !regex.is_match(b"#a"));
            }
        }
    }
}
