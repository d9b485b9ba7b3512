//! The decision that matters most: whether a credential may be used or leave.

use std::time::Duration;

use super::lists::Requirement;
use super::rule::List;
use super::{Caller, Denial, Policy, Principal, Rule};
use crate::base::text::Text;
use crate::pki::Name;
use crate::protocol::{CredentialId, Patterns};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wanted {
    /// A proxy of the credential.
    Proxy,
    /// The credential itself, private key included.
    Key,
}

/// What policy needs to know of the credential that is asked for.
pub struct Subject<'a> {
    pub id: &'a CredentialId,
    pub identity: &'a Name,
    pub end_entity: &'a Name,
    pub patterns: &'a Patterns,
    pub has_passphrase: bool,
    pub is_limited: bool,
    pub max_lifetime: Option<Duration>,
}

/// The part of a [`Subject`] that decides the way in. The online CA may not know the names.
pub(super) struct Holder<'a> {
    pub username: &'a Text,
    pub identity: Option<&'a Name>,
    pub end_entity: Option<&'a Name>,
    pub patterns: &'a Patterns,
    pub has_passphrase: bool,
}

/// What the caller must still show before a [`Grant`] may be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Proof {
    Nothing,
    /// The credential's own passphrase.
    Passphrase,
    /// The user's system password.
    Password,
    /// One text that is both of those.
    PassphraseAndPassword,
    /// An answer to the X.509 challenge. Ask again with the caller that gives.
    Challenge,
    /// A SASL exchange as the user. Ask again likewise.
    Sasl,
    ChallengeOrSasl,
}

impl Proof {
    /// Whether the client must be asked for it.
    pub fn needs_exchange(self) -> bool {
        matches!(self, Self::Challenge | Self::Sasl | Self::ChallengeOrSasl)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Grant {
    rule: Rule,
    proof: Proof,
    limited: bool,
    max_lifetime: Option<Duration>,
}

impl Grant {
    pub fn rule(&self) -> Rule {
        self.rule
    }

    pub fn proof(&self) -> Proof {
        self.proof
    }

    /// Only a limited proxy may be issued.
    pub fn is_limited(&self) -> bool {
        self.limited
    }

    /// The shortest of the request's, the credential's and the server's.
    pub fn lifetime(&self, requested: Option<Duration>) -> Option<Duration> {
        requested.into_iter().chain(self.max_lifetime).min()
    }
}

impl Policy {
    /// Whether the lists alone keep `caller` out. Also asked, with no patterns,
    /// about a credential that does not exist, so that outsiders learn nothing.
    pub fn screen(
        &self,
        caller: &Caller,
        wanted: Wanted,
        patterns: &Patterns,
    ) -> Result<(), Denial> {
        if caller.is_service() {
            return self.admit_service(caller, wanted, patterns).map(drop);
        }
        let principal = &caller.principal;
        let consult = |list| self.consult(list, caller, patterns);
        if wanted == Wanted::Key {
            consult(List::KeyRetrievers)
                .map_err(|rule| Denial::NotListed(principal.clone(), rule))?;
        }
        consult(List::Retrievers)
            .or_else(|retriever| {
                let neither = |renewer| {
                    Denial::NeitherRetrieverNorRenewer(principal.clone(), retriever, renewer)
                };
                consult(List::Renewers).map_err(neither)
            })
            .map(drop)
    }

    /// `offers_password` says whether the request's passphrase field was filled.
    pub fn release(
        &self,
        caller: &Caller,
        wanted: Wanted,
        subject: &Subject<'_>,
        offers_password: bool,
    ) -> Result<Grant, Denial> {
        let allowed_lifetime = caller.allowance_for(subject.id)?;
        self.screen(caller, wanted, subject.patterns)?;
        let holder = Holder {
            username: &subject.id.username,
            identity: Some(subject.identity),
            end_entity: Some(subject.end_entity),
            patterns: subject.patterns,
            has_passphrase: subject.has_passphrase,
        };
        let (rule, proof) = match caller.is_service() {
            true => (
                self.admit_service(caller, wanted, subject.patterns)?,
                self.proof_from_service(subject.has_passphrase),
            ),
            false => self.way_in(caller, &holder, offers_password)?,
        };
        let limited = caller.limited && !self.ignore_limited_proxy_flag;
        if limited && wanted == Wanted::Key && !subject.is_limited {
            return Err(Denial::LimitedExport);
        }
        let max_lifetime = [subject.max_lifetime, self.max_proxy_lifetime, allowed_lifetime]
            .into_iter()
            .flatten()
            .min();
        Ok(Grant { rule, proof, limited, max_lifetime })
    }

    /// Changing a passphrase proves the old one, which PAM may have to accept as well.
    pub fn passphrase_needs_pam(&self) -> bool {
        self.pam == Requirement::Required
    }

    pub(super) fn way_in(
        &self,
        caller: &Caller,
        subject: &Holder<'_>,
        offers_password: bool,
    ) -> Result<(Rule, Proof), Denial> {
        let principal = &caller.principal;
        let consult = |list| self.consult(list, caller, subject.patterns);
        let as_retriever = |proof| match consult(List::Retrievers) {
            Ok(rule) => Ok((rule, proof)),
            Err(rule) => Err(Denial::NotListed(principal.clone(), rule)),
        };
        let has_passed_sasl = self.sasl != Requirement::Disabled
            && caller.sasl_user.as_ref() == Some(subject.username);
        if self.sasl == Requirement::Required && !has_passed_sasl {
            return as_retriever(Proof::Sasl);
        }
        match (subject.has_passphrase, self.pam) {
            (true, Requirement::Required) => return as_retriever(Proof::PassphraseAndPassword),
            (true, _) => return as_retriever(Proof::Passphrase),
            (false, Requirement::Required) => return as_retriever(Proof::Password),
            (false, _) if has_passed_sasl => return as_retriever(Proof::Nothing),
            (false, _) => {}
        }
        let not_trusted = match self.trusted_retriever(caller, subject) {
            Ok(rule) => return Ok((rule, Proof::Nothing)),
            Err(denial) => denial,
        };
        if self.pam == Requirement::Sufficient && offers_password {
            return as_retriever(Proof::Password);
        }
        let as_renewer = consult(List::Renewers)
            .map_err(|_| not_trusted)
            .and_then(|rule| self.renewer(caller, subject, rule));
        let may_use_sasl = self.sasl == Requirement::Sufficient && caller.renewing.is_none();
        match (as_renewer, may_use_sasl.then(|| as_retriever(Proof::Sasl))) {
            (Ok((rule, _)), Some(Ok(_))) => Ok((rule, Proof::ChallengeOrSasl)),
            (Err(_), Some(Ok(by_sasl))) => Ok(by_sasl),
            (as_renewer, _) => as_renewer,
        }
    }

    fn renewer(
        &self,
        caller: &Caller,
        subject: &Holder<'_>,
        rule: Rule,
    ) -> Result<(Rule, Proof), Denial> {
        self.check_not_self(caller, subject)?;
        match &caller.renewing {
            None => Ok((rule, Proof::Challenge)),
            Some(proved) if Some(proved) == subject.identity => Ok((rule, Proof::Nothing)),
            Some(other) => Err(Denial::WrongRenewalIdentity(other.clone())),
        }
    }

    fn trusted_retriever(&self, caller: &Caller, subject: &Holder<'_>) -> Result<Rule, Denial> {
        let principal = &caller.principal;
        let consult = |list| self.consult(list, caller, subject.patterns);
        consult(List::Retrievers).map_err(|rule| Denial::NotListed(principal.clone(), rule))?;
        let rule = consult(List::TrustedRetrievers)
            .map_err(|rule| Denial::NoProof(principal.clone(), rule))?;
        if *principal == Principal::Anonymous {
            return Err(Denial::AnonymousTrustedRetriever);
        }
        self.check_not_self(caller, subject).map(|()| rule)
    }

    /// Otherwise a stolen proxy could keep itself alive. A thief could connect
    /// without it, or with an independent proxy made from it, so those count too.
    fn check_not_self(&self, caller: &Caller, subject: &Holder<'_>) -> Result<(), Denial> {
        let is_same = |name: &Name| {
            subject.end_entity.is_none_or(|own| name.as_str().eq_ignore_ascii_case(own.as_str()))
        };
        let is_self = caller.end_entity.as_ref().is_none_or(is_same);
        if is_self && !self.allow_self_authorization {
            Err(Denial::SelfAuthorization)
        } else {
            Ok(())
        }
    }
}
