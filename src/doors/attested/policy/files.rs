//! The rules for the files that IMA measures: listed, excluded, or signed.

use std::collections::BTreeMap;

use regex::bytes::{Regex, RegexBuilder};
use serde::{Deserialize, Serialize};

use super::signer::Signer;
use crate::base::fair;
use crate::base::text::Text;
use crate::doors::attested::values::without_repeats;
use crate::tpm::ima;

/// Each is tried on each entry that the allow-list lacks.
const MAX_EXCLUDED: usize = 256;
/// A pattern that matches all of these leaves nothing to check.
const USUAL_FILES: [&[u8]; 3] = [b"/usr/bin/sh", b"/etc/passwd", b"/lib/libc.so"];
const MAX_SIGNERS: usize = 16;
const MAX_PATTERN_BYTES: usize = 128 << 10;

/// Empty additions are not written, so that a policy keeps its hash.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct ImaRules {
    pub allow_violations: bool,
    /// How the paths begin that are not checked.
    pub excluded: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub excluded_patterns: Vec<Exclusion>,
    /// A file that one of these has signed need not be listed.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub signers: Vec<Signer>,
    /// The digests that each path may have.
    #[serde(deserialize_with = "without_repeats")]
    pub allowed: BTreeMap<String, Vec<String>>,
}

/// A regular expression for how a path begins.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(super) struct Exclusion(String, Regex);

impl TryFrom<String> for Exclusion {
    type Error = String;

    fn try_from(source: String) -> Result<Self, String> {
        let build = |text: &str| {
            RegexBuilder::new(text).unicode(false).size_limit(MAX_PATTERN_BYTES).build()
        };
        // Alone first, so that it cannot close the group around it.
        let cause = match build(&source).and_then(|_| build(&format!("^(?:{source})"))) {
            Ok(regex) if !USUAL_FILES.iter().all(|path| regex.is_match(path)) => {
                return Ok(Self(source, regex));
            }
            Ok(_) => "it excludes every file".into(),
            Err(error) => {
                error.to_string().lines().last().unwrap_or_default().replace("error: ", "")
            }
        };
        Err(format!("the exclusion {} is refused: {cause}", shown(&source)))
    }
}

impl From<Exclusion> for String {
    fn from(exclusion: Exclusion) -> Self {
        exclusion.0
    }
}

impl PartialEq for Exclusion {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl ImaRules {
    pub fn check(&self) -> Result<(), String> {
        let Self { allowed, excluded, excluded_patterns, signers, .. } = self;
        if allowed.is_empty() && signers.is_empty() {
            return Err("ima.allowed is empty".into());
        }
        if excluded.len() > MAX_EXCLUDED || excluded.iter().any(|start| start.len() < 2) {
            return Err(format!(
                "ima.excluded takes up to {MAX_EXCLUDED} prefixes, and not \"\" or \"/\""
            ));
        }
        if excluded_patterns.len() > MAX_EXCLUDED || signers.len() > MAX_SIGNERS {
            return Err(format!(
                "ima takes up to {MAX_EXCLUDED} excluded_patterns and {MAX_SIGNERS} signers"
            ));
        }
        if let Some(glob) = excluded.iter().find(|start| start.contains('*')) {
            return Err(format!("ima.excluded takes prefixes, but {} has a *", shown(glob)));
        }
        let is_odd = |digest: &String| match ima::split_digest(digest) {
            Some(("sha1", value)) => value.len() != 20,
            Some(("sha256", value)) => value.len() != 32,
            Some(("sha384", value)) => value.len() != 48,
            Some(("sha512", value)) => value.len() != 64,
            other => other.is_none(),
        };
        match allowed.iter().find(|(_, digests)| digests.iter().any(is_odd)) {
            Some((path, _)) => Err(format!(
                "a digest of {} is not like sha256:HEX, whole and in lower case",
                shown(path)
            )),
            None => Ok(()),
        }
    }

    pub async fn judge(&self, entries: &[ima::Entry<'_>]) -> Result<(), String> {
        let mut signers: Vec<_> = self.signers.iter().collect();
        for ima::Entry { name, digest, signature, .. } in entries {
            let Some(digest) = *digest else {
                // Its name could be made up, so no exclusion helps.
                if self.allow_violations {
                    continue;
                }
                return Err(format!("IMA logged a violation, for {}", shown(name)));
            };
            let listed = self.allowed.get(*name);
            if listed.is_some_and(|all| all.iter().any(|each| each == digest))
                || self.excludes(name)
            {
                continue;
            }
            fair::pause().await;
            if let Some(place) = signers.iter().position(|key| key.has_signed(digest, signature)) {
                // The next file is most likely the same signer's.
                signers.swap(0, place);
                continue;
            }
            let (name, unsigned) = (
                shown(name),
                match (signers.is_empty(), signature.is_empty()) {
                    (true, _) => "",
                    (false, true) => ", and it has no signature",
                    (false, false) => ", and its signature is not from one of the signers",
                },
            );
            return Err(match listed {
                Some(_) => format!(
                    "the file {name} has {digest}, which the policy does not allow{unsigned}"
                ),
                None => format!("the file {name}, with {digest}, is not in the policy{unsigned}"),
            });
        }
        Ok(())
    }

    fn excludes(&self, name: &str) -> bool {
        self.excluded.iter().any(|start| name.starts_with(start))
            || self
                .excluded_patterns
                .iter()
                .any(|Exclusion(_, regex)| regex.is_match(name.as_bytes()))
    }
}

pub(super) fn shown(path: &str) -> Text {
    format!("{path:.200}").into()
}
