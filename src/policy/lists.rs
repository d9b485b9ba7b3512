//! The server's lists, and how they combine with a credential's own patterns.

use std::time::Duration;

use super::trace::Question;
use super::{Caller, Denial, List, Pattern, Rule, Trace};
use crate::base::text::Text;
use crate::protocol::Patterns;

#[derive(Clone, Debug, Default)]
pub struct Policy {
    pub accepted_credentials: Vec<Pattern>,
    pub admin_clients: Vec<Pattern>,
    pub token_certificate_clients: Vec<Pattern>,
    pub retrievers: Access,
    pub renewers: Access,
    pub key_retrievers: Access,
    pub trusted_retrievers: Access,
    pub max_proxy_lifetime: Option<Duration>,
    pub max_cred_lifetime: Option<Duration>,
    pub allow_self_authorization: bool,
    pub ignore_limited_proxy_flag: bool,
    pub pam: Requirement,
    pub sasl: Requirement,
    /// Never set in a server.
    pub trace: Option<Trace>,
}

/// The server's two lists for one kind of use.
#[derive(Clone, Debug, Default)]
pub struct Access {
    /// Always asked. Empty admits nobody.
    pub server: Vec<Pattern>,
    /// Asked for a credential with no pattern of its own. Empty adds no condition.
    pub default: Vec<Pattern>,
}

impl Policy {
    pub fn access(&self, list: List) -> &Access {
        match list {
            List::Retrievers => &self.retrievers,
            List::Renewers => &self.renewers,
            List::KeyRetrievers => &self.key_retrievers,
            List::TrustedRetrievers => &self.trusted_retrievers,
        }
    }

    /// The last rule asked: `Ok` if it admitted `caller`, and `Err` if not.
    pub fn consult(&self, list: List, caller: &Caller, own: &Patterns) -> Result<Rule, Rule> {
        let Access { server, default } = self.access(list);
        let verdict = |admitted, rule| if admitted { Ok(rule) } else { Err(rule) };
        let ask = |rule, patterns| verdict(self.ask(rule, patterns, caller), rule);
        let by_server = ask(Rule::Server(list), server)?;
        match own_pattern(own, list) {
            Some(own) => {
                let rule = Rule::Credential(list);
                verdict(self.ask_own(rule, own, caller), rule)
            }
            None if default.is_empty() => Ok(by_server),
            None => ask(Rule::Default(list), default),
        }
    }

    pub fn admit_to_trust_roots(&self, caller: &Caller) -> Result<Rule, Denial> {
        let rule = Rule::Server(List::Retrievers);
        if self.ask(rule, &self.retrievers.server, caller) {
            Ok(rule)
        } else {
            Err(Denial::NotListed(caller.principal.clone(), rule))
        }
    }

    /// Whether a credential stored without a passphrase or a pattern would go to anybody.
    pub fn trusts_anybody(&self) -> bool {
        let Access { server, default } = &self.trusted_retrievers;
        let is_open = |list: &[Pattern]| list.iter().any(Pattern::matches_anybody);
        is_open(server) && (default.is_empty() || is_open(default))
    }

    pub fn fqan_patterns(&self) -> impl Iterator<Item = &Pattern> {
        let accesses =
            [&self.retrievers, &self.renewers, &self.key_retrievers, &self.trusted_retrievers];
        let lists = accesses.into_iter().flat_map(|access| [&access.server, &access.default]);
        lists
            .chain([&self.accepted_credentials, &self.admin_clients])
            .flatten()
            .filter(|pattern| pattern.is_about_fqans())
    }

    pub(super) fn ask(&self, rule: Rule, patterns: &[Pattern], caller: &Caller) -> bool {
        let matched = patterns.iter().find(|pattern| pattern.admits(caller));
        self.report(rule, patterns.iter().map(Pattern::source), matched, caller);
        matched.is_some()
    }

    /// An imported pattern may not compile. It then admits nobody, as it did before.
    fn ask_own(&self, rule: Rule, own: &Text, caller: &Caller) -> bool {
        let matched = Pattern::new(own).ok().filter(|own| own.admits(caller));
        self.report(rule, [own].into_iter(), matched.as_ref(), caller);
        matched.is_some()
    }

    fn report<'a>(
        &self,
        rule: Rule,
        patterns: impl Iterator<Item = &'a Text>,
        matched: Option<&Pattern>,
        caller: &Caller,
    ) {
        if let Some(trace) = &self.trace {
            trace.record(Question {
                rule,
                patterns: patterns.cloned().collect(),
                matched: matched.map(|pattern| pattern.source().clone()),
                fqan: matched.and_then(|pattern| pattern.matching_fqan(caller)).cloned(),
            });
        }
    }
}

fn own_pattern(patterns: &Patterns, list: List) -> Option<&Text> {
    match list {
        List::Retrievers => patterns.retrievers.as_ref(),
        List::Renewers => patterns.renewers.as_ref(),
        List::KeyRetrievers => patterns.key_retrievers.as_ref(),
        List::TrustedRetrievers => patterns.trusted_retrievers.as_ref(),
    }
}

/// Whether PAM's or SASL's word counts as proof, and whether it is needed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Requirement {
    #[default]
    Disabled,
    Sufficient,
    Required,
}
