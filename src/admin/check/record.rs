//! What can be wrong with one stored credential.

use std::fmt::Arguments;

use super::Severity::{Error, Note, Warning};
use super::report::Kind;
use crate::base::clock::Timestamp;
use crate::pki::{TrustStore, Untrusted};
use crate::policy::Pattern;
use crate::store::Record;

const PURGE: &str = "Run procura admin purge, or leave them for their owners to replace.";
const UPLOAD: &str = "Ask their owners to upload them again.";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Damaged,
    Revoked,
    Unverifiable,
    Invalid,
    BadPattern,
    Expired,
    OddPattern,
}

impl Fault {
    pub const ALL: [Self; 7] = [
        Self::Damaged,
        Self::Revoked,
        Self::Unverifiable,
        Self::Invalid,
        Self::BadPattern,
        Self::Expired,
        Self::OddPattern,
    ];

    pub fn kind(self) -> Kind {
        match self {
            Self::Damaged => Kind(
                Error,
                "damaged records",
                "Restore a backup, or run procura admin remove -l USERNAME [-k NAME] for each.",
            ),
            Self::Revoked => Kind(Warning, "credentials that have been revoked", PURGE),
            Self::Unverifiable => Kind(
                Warning,
                "credentials that the trust directory or the clock keeps from being used",
                "Mend that; the credentials themselves may be sound.",
            ),
            Self::Invalid => Kind(Warning, "credentials that are not valid", UPLOAD),
            Self::BadPattern => {
                Kind(Warning, "credentials with a pattern that admits nobody", UPLOAD)
            }
            Self::Expired => Kind(Note, "credentials that have expired", PURGE),
            // Only a note, or any user could set off the site's alarms.
            Self::OddPattern => {
                Kind(Note, "credentials with a pattern that looks mistaken", UPLOAD)
            }
        }
    }
}

/// Calls `found` with each fault, and with words that name the credential and the cause.
pub fn examine(
    record: &Record,
    trust: Option<&TrustStore>,
    now: Timestamp,
    mut found: impl FnMut(Fault, Arguments<'_>),
) {
    let (id, chain) = (&record.id, record.credential.chain());
    if chain.not_after() <= now {
        return found(Fault::Expired, format_args!("{id} ({})", chain.not_after()));
    }
    if let Some(Err(cause)) = trust.map(|trust| trust.verify(chain, now)) {
        let fault = match cause {
            Untrusted::Expired { .. } => Fault::Expired,
            Untrusted::Revoked { .. } => Fault::Revoked,
            _ if cause.lies_with_the_verifier() => Fault::Unverifiable,
            _ => Fault::Invalid,
        };
        found(fault, format_args!("{id}: {cause}"));
    }
    for (field, source) in record.terms.patterns.fields() {
        let item = format_args!("{id}: {field} \"{source}\"");
        match Pattern::new(source).map(|pattern| pattern.warning()) {
            Ok(None) => {}
            Ok(Some(warning)) => found(Fault::OddPattern, format_args!("{item} {warning}")),
            Err(error) => found(Fault::BadPattern, format_args!("{item}: {error}")),
        }
    }
}
