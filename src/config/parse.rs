//! Reading a whole config, and judging its lines together.

use std::path::Path;

use super::directives::{self, Effect};
use super::line::Line;
use super::{Config, Diagnostic};
use crate::base::files;
use crate::base::text::{self, Text};
use crate::policy::Pattern;

/// Finding the nearest directive is slow, and a file that is no config has thousands of unknown ones.
pub(super) const MAX_HINTS: usize = 20;

const ON_HTTPS_ONLY: &[&str] =
    &["admin_clients", "portal", "token_issuer", "tpm_trust_dir", "tpm_webhook"];
const ON_TOKENS_ONLY: &[&str] = &["token_audience", "token_certificate_clients"];
const ON_LDAP_ONLY: &[&str] = &["ca_ldap_searchbase", "ca_ldap_uid_attribute"];

impl Config {
    pub fn has_directive(name: &str) -> bool {
        directives::find(&name.into()).is_some()
    }

    pub fn load(path: &Path) -> Result<Self, Diagnostic> {
        Self::parse(path, files::read_text(path)?.expose())
    }

    /// `path` is for messages, and the base of relative paths.
    pub fn parse(path: &Path, file: &[u8]) -> Result<Self, Diagnostic> {
        let (config, errors) = Self::survey(path, file);
        errors.into_iter().next().map_or(Ok(config), Err)
    }

    /// Reads on past errors, to find them all. A config that has any must not be served.
    pub fn survey(path: &Path, file: &[u8]) -> (Self, Vec<Diagnostic>) {
        let (mut config, mut errors) = (Self::default(), Vec::new());
        let mut settled = Vec::new();
        let mut places = Vec::new();
        for (number, text) in (1..).zip(text::lines(file)) {
            let diagnostic = |text| Diagnostic { path: path.into(), line: Some(number), text };
            let line = Line::split(text, files::parent(path));
            let Ok(Some(line)) = line.map_err(|cause| errors.push(diagnostic(cause))) else {
                continue;
            };
            // Neither shown, for its password, nor ignored, which would serve an empty store.
            if line.holds_a_database_url() && directives::find(&line.directive).is_none() {
                errors.push(diagnostic("write storage_url, a space, and then the URL".into()));
                continue;
            }
            match config.apply(&line, number, &mut settled) {
                Ok(warning) => config.warnings.extend(warning.map(diagnostic)),
                Err(cause) => errors.push(diagnostic(format!("{}: {cause}", line.directive))),
            }
            places.push((line.directive, number));
        }
        if let Err((directive, cause)) = config.prepare_to_issue(path) {
            let place = places.iter().rfind(|(name, _)| name.as_bytes() == directive.as_bytes());
            let line = place.map(|(_, number)| *number);
            errors.push(Diagnostic {
                path: path.into(),
                line,
                text: format!("{directive}: {cause}"),
            });
        }
        for (names, needed, is_there) in [
            (ON_HTTPS_ONLY, "https_listen", config.https.listen.is_some()),
            (
                ON_TOKENS_ONLY,
                "token_issuer",
                places.iter().any(|(name, _)| name.as_bytes() == b"token_issuer"),
            ),
            (&["token_certificate_clients"], "the online CA", config.ca.issuer.is_some()),
            (ON_LDAP_ONLY, "ca_ldap_server", config.ca.ldap.is_on()),
        ] {
            let needs_it = |(name, _): &&(Text, _)| {
                !is_there && names.iter().any(|wanted| wanted.as_bytes() == name.as_bytes())
            };
            if let Some((name, number)) = places.iter().find(needs_it) {
                let text = format!("{name} does nothing without {needed}");
                config.warnings.push(Diagnostic { path: path.into(), line: Some(*number), text });
            }
        }
        let diagnostic =
            |text: &str| Diagnostic { path: path.into(), line: None, text: text.into() };
        match config.check_as_a_whole() {
            Ok(warning) => config.warnings.extend(warning.map(diagnostic)),
            Err(cause) => errors.push(diagnostic(cause)),
        }
        (config, errors)
    }

    /// May return a warning. `settled` collects the one-value directives seen so far.
    fn apply(
        &mut self,
        line: &Line<'_>,
        number: usize,
        settled: &mut Vec<&'static str>,
    ) -> Result<Option<String>, String> {
        let Some((name, effect)) = directives::find(&line.directive) else {
            let meant = directives::misspelt_access(&line.directive);
            self.misspelt_access_lines.extend(meant.map(|_| number));
            let may_search = self.warnings.len() < MAX_HINTS;
            let hint = meant
                .or_else(|| may_search.then(|| directives::nearest(&line.directive))?)
                .map(|name| format!("; did you mean {name}?"));
            return Ok(Some(format!(
                "unknown directive {:?} is ignored{}",
                line.directive,
                hint.unwrap_or_default()
            )));
        };
        match effect {
            Effect::List(list) => {
                let patterns = line.patterns()?;
                let warning = warning_about(name, &patterns);
                list(&mut self.policy).extend(patterns);
                Ok(warning)
            }
            Effect::Add(add) => add(self, line).map(|()| None),
            Effect::Set(set) => {
                set(self, line)?;
                let repeated = settled.contains(&name);
                settled.push(name);
                Ok(repeated.then(|| format!("{name} was set before; this line wins")))
            }
            Effect::Ignored(reason) => Ok(Some(format!("{name} is ignored: {reason}"))),
        }
    }

    fn check_as_a_whole(&self) -> Result<Option<&'static str>, &'static str> {
        if !self.tokens.issuers.is_empty() && self.tokens.audiences.is_empty() {
            return Err(
                "token_issuer needs token_audience, or tokens for any other service would count here",
            );
        }
        let trusted = &self.policy.trusted_retrievers;
        let has_star =
            |list: &[Pattern]| list.iter().any(|pattern| pattern.source().as_bytes() == b"*");
        if has_star(&trusted.server) && (trusted.default.is_empty() || has_star(&trusted.default)) {
            return Err(
                "unsafe policy: trusted_retrievers \"*\" needs a narrower default_trusted_retrievers, such as \"none\"",
            );
        }
        Ok(self.policy.trusts_anybody().then_some(
            "trusted_retrievers and its default admit anybody to credentials that have no passphrase",
        ))
    }
}

/// What is probably wrong with one line's patterns.
fn warning_about(directive: &str, patterns: &[Pattern]) -> Option<String> {
    if patterns.is_empty() {
        return Some(format!("{directive} has no pattern, so the line does nothing"));
    }
    let about = |pattern: &Pattern, warning| format!("\"{}\" {warning}", pattern.source());
    let mut warnings: Vec<_> =
        patterns.iter().filter_map(|pattern| Some(about(pattern, pattern.warning()?))).collect();
    if let Some(open) = patterns.iter().find(|pattern| pattern.matches_anybody())
        && patterns.len() > 1
    {
        let warning = "is a pattern by itself here, and admits anybody; put double quotes around a pattern that holds spaces";
        warnings = vec![about(open, warning)];
    }
    if directive == "admin_clients" && warnings.is_empty() {
        let open = patterns.iter().filter(|pattern| pattern.matches_anybody());
        warnings
            .extend(open.map(|open| about(open, "makes an admin of anybody with a certificate")));
    }
    if directive == "token_certificate_clients" && !patterns.iter().any(Pattern::names_bearers) {
        warnings = vec!["only a pattern that begins with TOKEN: or GROUP: can match".into()];
    }
    (!warnings.is_empty()).then(|| format!("{directive}: {}", warnings.join(". ")))
}
