//! Keylime's runtime policies and its older allow-lists, read as rules for files.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde::de::IgnoredAny;

use super::files::{ImaRules, shown};
use crate::base::text::{self, Text};

/// Bare hex, by the name of a file, a keyring or a buffer.
type Digests = BTreeMap<String, Vec<String>>;

/// A field that is not known might be a rule, so it is an error.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct RuntimePolicy {
    #[serde(rename = "meta")]
    _meta: IgnoredAny,
    #[serde(rename = "release")]
    _release: IgnoredAny,
    #[serde(alias = "hashes")]
    digests: Digests,
    keyrings: Digests,
    #[serde(rename = "ima-buf")]
    buffers: Digests,
    excludes: Vec<String>,
    ima: Settings,
    /// JSON within a string.
    #[serde(rename = "verification-keys")]
    keys: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Settings {
    ignored_keyrings: Vec<String>,
    /// Any is read here.
    #[serde(rename = "log_hash_alg")]
    _log_hash: IgnoredAny,
    dm_policy: Option<IgnoredAny>,
}

#[derive(Deserialize)]
struct Keyring {
    pubkeys: Vec<String>,
}

/// `None` if the file is not Keylime's.
pub(super) fn convert(file: &[u8]) -> Option<Result<ImaRules, String>> {
    if file.trim_ascii_start().first()?.is_ascii_hexdigit() {
        return Some(read_list(file).and_then(rules));
    }
    let fields: BTreeMap<String, IgnoredAny> = match serde_json::from_slice(file) {
        Ok(fields) => fields,
        // Read as ours, it would be blamed for its first field.
        Err(error) => return Some(Err(Text::from(error.to_string()).to_string())),
    };
    let has = |names: &[&str]| names.iter().any(|name| fields.contains_key(*name));
    let converted = if has(&["payloadType"]) {
        Err("a signed policy cannot be carried over; check it, and give its decoded payload".into())
    } else if has(&["scrtm_and_bios", "kernels"]) {
        Err("a boot reference state cannot be carried over; draft uefi rules with --learn".into())
    } else if has(&["mask"]) {
        Err("a tpm_policy cannot be carried over; give its values with --pcr".into())
    } else if has(&["meta", "digests", "hashes"]) {
        serde_json::from_slice(file)
            .map_err(|error| Text::from(error.to_string()).to_string())
            .and_then(rules)
    } else {
        return None;
    };
    Some(converted)
}

/// Each line is a digest and a name, as `sha256sum` prints them.
fn read_list(file: &[u8]) -> Result<RuntimePolicy, String> {
    let mut policy = RuntimePolicy::default();
    for (number, line) in
        (1..).zip(text::lines(file)).filter(|(_, line)| !line.trim_ascii().is_empty())
    {
        let line = crate::tpm::ima::as_text(line.trim_ascii());
        let (digest, name) = line
            .split_once([' ', '\t'])
            .ok_or_else(|| format!("line {number} of the allow-list is not a digest and a name"))?;
        // `sha256sum -b` puts a star before the name.
        let name = name.strip_prefix('*').unwrap_or(name).trim_start();
        policy
            .digests
            .entry(name.strip_prefix("%keyring:").unwrap_or(name).into())
            .or_default()
            .push(digest.into());
    }
    Ok(policy)
}

fn rules(policy: RuntimePolicy) -> Result<ImaRules, String> {
    let RuntimePolicy { digests, keyrings, buffers, excludes, ima, keys, .. } = policy;
    if ima.dm_policy.is_some() {
        return Err(
            "ima.dm_policy cannot be carried over: device-mapper's tables are not read".into()
        );
    }
    if ima.ignored_keyrings.iter().any(|name| name == "*") {
        return Err(
            "ima.ignored_keyrings cannot be carried over with \"*\"; name each keyring".into()
        );
    }
    let mut rules = ImaRules::default();
    for (name, values) in digests.into_iter().chain(keyrings).chain(buffers) {
        let odd = || format!("a digest of {} has the length of no known hash", shown(&name));
        let values: Option<Vec<_>> = values.iter().map(|digits| with_algorithm(digits)).collect();
        let values = values.ok_or_else(odd)?;
        rules.allowed.entry(name).or_default().extend(values);
    }
    let ignored = ima.ignored_keyrings.iter().map(|name| regex::escape(name) + "$");
    rules.excluded_patterns =
        excludes.into_iter().chain(ignored).map(TryInto::try_into).collect::<Result<_, _>>()?;
    if let Some(keys) = keys.filter(|keys| !["", "null", "[]"].contains(&keys.as_str())) {
        // Some of Keylime's tools wrap it in a string twice.
        let keys = serde_json::from_str::<String>(&keys).unwrap_or(keys);
        let Keyring { pubkeys } = serde_json::from_str(&keys)
            .map_err(|_| "verification-keys holds no list of pubkeys")?;
        rules.signers = pubkeys.into_iter().map(TryInto::try_into).collect::<Result<_, _>>()?;
    }
    Ok(rules)
}

fn with_algorithm(digits: &str) -> Option<String> {
    let algorithms = [(32, "md5"), (40, "sha1"), (64, "sha256"), (96, "sha384"), (128, "sha512")];
    let (_, algorithm) = algorithms.iter().find(|(len, _)| *len == digits.len())?;
    Some(format!("{algorithm}:{}", digits.to_ascii_lowercase()))
}
