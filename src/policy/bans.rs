//! Whom a ban covers, and reading the name that an admin gives for one.
//!
//! A ban covers every spelling of its name. It also covers each name that only adds numbers as
//! further CNs, because the holder can take any of those by making an independent proxy.

use regex::bytes::Regex;

use super::principal::{Service, is_token_subject};
use super::{Caller, Principal};
use crate::base::text::Text;
use crate::pki::{FoldedName, Name, PkiError};

/// No ban is put on a name that ends in more numbers, so no name costs more lookups than these.
const MAX_PROXY_DEPTH: usize = 3;
const MAX_NAME_BYTES: usize = 2048;

/// What a ban is filed under. How it is derived is part of the stored format.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct BanKey(String);

impl BanKey {
    /// The keys of the bans that would cover a certificate's name or a service, the widest first.
    pub fn covering(name: &[u8]) -> Vec<Self> {
        match FoldedName::new(name) {
            Some(folded) => folded.lineage().take(MAX_PROXY_DEPTH + 1).map(Self).collect(),
            None => vec![Self(String::from_utf8_lossy(name).to_lowercase())],
        }
    }
}

impl AsRef<[u8]> for BanKey {
    fn as_ref(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

impl Caller {
    /// Its own name, and the one that it answered the challenge as.
    pub fn proved_names(&self) -> Vec<String> {
        let own = (self.principal != Principal::Anonymous).then(|| self.principal.to_string());
        own.into_iter().chain(self.renewing.as_ref().map(Name::to_string)).collect()
    }
}

/// A name that some caller could have.
#[derive(Clone, Debug)]
pub struct BanName {
    printed: String,
    key: BanKey,
}

#[derive(Debug, thiserror::Error)]
pub enum BadBanName {
    #[error(transparent)]
    Malformed(#[from] PkiError),
    #[error("write a service as {}, with no wildcard", Service::FORMS)]
    Service,
    #[error("the name is too long, or ends in too many numbers; leave out what proxies added")]
    TooLong,
    #[error("the name {0}; if it is right as it is, use --exact, or Exact in the console")]
    Doubtful(&'static str),
}

/// The sign, in a printed name, of each mistake that would make a ban miss; and its cure.
const WARNINGS: [(&str, &str); 5] = [
    (
        r"./CN= *(\d+|proxy|limited proxy)$",
        "ends as a proxy's subject does: leave out each CN that a proxy added",
    ),
    (r"[*?]|\\[\\().]", "looks like a pattern: give one whole name"),
    (
        r"[,;] *[a-z]+ *=|/ *[a-z]+ +=|/ +[a-z]+=",
        "has a misplaced attribute: write each as /LABEL=value",
    ),
    (r#"[/"']$|= *(/|$)"#, "has an empty value, or a stray character at its end: remove that"),
    // RFC 2253's escapes, controls, and Unicode's invisible marks and typographic quotes.
    (
        r"\\[0-9a-f]{2}|\\,|\\x[01][0-9a-f]|\\xE2\\x80",
        "has an odd escape or character: copy the name from procura admin query",
    ),
];

impl BanName {
    /// Refuses a name that is possible, but more likely a mistake.
    pub fn typed(text: &Text) -> Result<Self, BadBanName> {
        let name = Self::exact(text)?;
        let is_certificate = name.printed.starts_with('/');
        let applies = |(sign, _): &&(&str, _)| {
            let sign = Regex::new(&format!("(?i-u){sign}"));
            sign.map_or(true, |sign| sign.is_match(name.printed.as_bytes()))
        };
        match WARNINGS.iter().find(applies).filter(|_| is_certificate) {
            Some((_, warning)) => Err(BadBanName::Doubtful(warning)),
            None => Ok(name),
        }
    }

    pub fn exact(text: &Text) -> Result<Self, BadBanName> {
        let text = text.as_bytes().trim_ascii();
        let printed = match service(text) {
            Some(principal) => principal?,
            None => Name::typed(text)?.to_string(),
        };
        let depth = FoldedName::new(printed.as_bytes()).map_or(0, |name| name.proxy_depth());
        let fits = printed.len() <= MAX_NAME_BYTES && depth <= MAX_PROXY_DEPTH;
        let key = BanKey::covering(printed.as_bytes()).pop().filter(|_| fits);
        Ok(Self { key: key.ok_or(BadBanName::TooLong)?, printed })
    }

    pub fn as_str(&self) -> &str {
        &self.printed
    }

    pub fn key(&self) -> &BanKey {
        &self.key
    }
}

/// `None` if `text` does not begin as a service's name does.
fn service(text: &[u8]) -> Option<Result<String, BadBanName>> {
    let (kind, name) = str::from_utf8(text).ok()?.split_once(':')?;
    let principal = format!("{}:{name}", kind.to_ascii_uppercase());
    let is_plain = |word: &str| {
        !word.is_empty()
            && word.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte))
    };
    let is_id = |id: &str| {
        uuid::Uuid::try_parse(id).is_ok_and(|uuid| uuid.to_string().eq_ignore_ascii_case(id))
    };
    let is_possible = match Service::split(&principal)? {
        (Service::Agent, name) => {
            name.split_once('/').is_some_and(|(tag, id)| is_plain(tag) && is_id(id))
        }
        (Service::Portal | Service::Tpm, name) => is_plain(name),
        (Service::Token, name) => name.split_once('/').is_some_and(|(issuer, subject)| {
            is_plain(issuer) && is_token_subject(subject) && !subject.ends_with('*')
        }),
        (Service::Group, _) => false,
    };
    Some(if is_possible { Ok(principal) } else { Err(BadBanName::Service) })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn covers(typed: &str, name: &str) -> bool {
        BanKey::covering(name.as_bytes()).contains(BanName::exact(&typed.into()).unwrap().key())
    }

    #[test]
    fn every_spelling_of_a_name_has_the_one_stored_key() {
        let key = r"/o=café/cn=host\/a b/emailaddress=a+b@c";
        for spelling in [
            r"/O=Caf\xC3\xA9/CN=host\/a b/emailAddress=a\+b@c",
            r"/O=Café/CN=host/a b/Email=a+b@c",
            r"/O=Caf\xE9/CN=host/a b/E=a+b@c",
            r"/O=\x00C\x00a\x00f\x00\xE9/CN=host/a b/E=a+b@c",
            " /o=CAFÉ/cn= HOST/A \u{A0}B/emailaddress=a+b@c\r\n",
        ] {
            assert_eq!(BanName::exact(&spelling.into()).unwrap().key.0, key);
            assert_eq!(BanKey::covering(spelling.as_bytes()), [BanKey(key.into())]);
        }
        assert!(covers("/organizationName=x/2.5.4.3=y", "/O=x/CN=y"));
        assert!(covers("/O=x/CN=a+UID=b", "/O=x/CN=a+UID=b"));
        assert!(covers("portal:Gateway", "PORTAL:gateway"));
    }

    #[test]
    fn a_ban_covers_the_names_of_proxies_and_no_others() {
        let deep = format!("/O=x/CN=a{}", "/CN=1".repeat(30));
        assert!(covers("/O=x/CN=a", &deep) && covers("/O=x/CN=a/CN=1/CN=1/CN=1", &deep));
        assert_eq!(BanKey::covering(deep.as_bytes()).len(), MAX_PROXY_DEPTH + 1);
        assert!(matches!(BanName::exact(&deep.into()), Err(BadBanName::TooLong)));
        for other in ["/O=x", "/O=x/CN=ab", "/O=x/CN=a/CN=b", r"/O=x\/CN=a", r"/O=x/CN=a\/CN=1"] {
            assert!(!covers("/O=x/CN=a", other), "{other}");
        }
        assert!(!covers("/O=x/CN=1", "/O=x/CN=2") && !covers("/O=x/CN=a/CN=1", "/O=x/CN=a"));
    }

    #[test]
    fn a_name_that_would_ban_nobody_is_refused() {
        for name in [
            "",
            "owner",
            "<anonymous>",
            "CN=a,O=x",
            "O = x, CN = a",
            "subject=/O=x/CN=a",
            "*/CN=a",
            "\"/O=x/CN=a\"",
            "/O=x/ZZ=a",
            "PORTAL:",
            "PORTAL:*",
            "AGENT:tag",
            "AGENT:tag/1234",
        ] {
            assert!(BanName::exact(&name.into()).is_err(), "{name}");
        }
        for name in [
            "/O=x/CN=a/CN=123",
            "/O=x/CN=a/cn=123 ",
            "/O=x/CN=a/CN=proxy",
            "/O=x/CN=*",
            "/CN=a, O=x",
            "/O=x/CN = a",
            "/O=x/CN=a/",
            "/O=x/CN=",
            "/O=x/CN=a\"",
            r"/CN=Caf\\xC3\\xA9",
            r"/CN=Caf\C3\A9",
            r"/CN=Doe\, J",
            r"/CN=a \(b\)",
            "/CN=a\u{200B}",
            "/CN=a\n/CN=b",
        ] {
            assert!(matches!(BanName::typed(&name.into()), Err(BadBanName::Doubtful(_))), "{name}");
        }
        for name in ["/O=Café, Inc./CN=Doe, J (b) 12", "/CN=host/a.example", "/CN=123", "TPM:a-1"]
        {
            assert!(BanName::typed(&name.into()).is_ok(), "{name}");
        }
    }
}
