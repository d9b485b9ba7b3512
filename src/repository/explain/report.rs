//! What `procura admin explain` prints, and the console shows.

use std::io::{self, Write};

use serde::Serialize;

use super::case::{Case, Explanation};
use crate::base::clock::Timestamp;
use crate::base::text::Text;
use crate::policy::{Pattern, Proof, Question, Service};
use crate::protocol::CredentialId;
use crate::store::Ban;

/// These field names are what `--json` prints.
#[derive(Default, Serialize)]
pub struct Report {
    pub allowed: bool,
    caller: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    groups: Vec<Text>,
    credential: Option<Credential>,
    rules: Vec<Asked>,
    decided_by: String,
    /// As the client would be told.
    refusal: Option<String>,
    proof: Option<&'static str>,
    issues: Option<&'static str>,
    lifetime: Option<u64>,
}

#[derive(Serialize)]
struct Credential {
    #[serde(flatten)]
    id: CredentialId,
    owner: Text,
    identity: String,
    has_passphrase: bool,
    not_after: Timestamp,
    lock: Option<Text>,
    ban: Option<Ban>,
    fault: Option<String>,
}

#[derive(Serialize)]
struct Asked {
    rule: String,
    patterns: Vec<Text>,
    matched: Option<Text>,
    #[serde(skip_serializing_if = "Option::is_none")]
    fqan: Option<String>,
}

impl Report {
    pub fn of_unproven(proof: &str, fault: &impl ToString) -> Box<Self> {
        Box::new(Self {
            decided_by: format!("verification of the caller's {proof}"),
            refusal: Some(fault.to_string()),
            ..Self::default()
        })
    }

    pub fn of(
        case: &Case,
        Explanation { questions, record, fault, ban, verdict }: Explanation,
    ) -> Self {
        let asked = |Question { rule, patterns, matched, fqan }| Asked {
            rule: rule.to_string(),
            patterns,
            matched,
            fqan,
        };
        let credential = record.map(|record| Credential {
            identity: record.credential.chain().identity().to_string(),
            has_passphrase: record.has_passphrase(),
            not_after: record.credential.chain().not_after(),
            id: record.id,
            owner: record.owner,
            lock: record.lock,
            ban,
            fault: fault.map(|fault| fault.to_string()),
        });
        let facts = Self {
            caller: Some(case.caller.principal().to_string()),
            groups: case
                .caller
                .groups()
                .iter()
                .map(|group| format!("{}{group}", Service::Group).into())
                .collect(),
            credential,
            rules: questions.into_iter().map(asked).collect(),
            ..Self::default()
        };
        match verdict {
            Ok(permission) => Self {
                allowed: true,
                decided_by: permission.rule.to_string(),
                proof: owed(
                    permission.proof,
                    facts.credential.as_ref().is_some_and(|it| it.has_passphrase),
                ),
                issues: permission.issue.as_ref().map(|issue| issue.kind),
                lifetime: permission.issue.map(|issue| issue.lifetime.as_secs()),
                ..facts
            },
            Err(refusal) => Self {
                decided_by: refusal.ground().unwrap_or("the command's own conditions".into()),
                refusal: Some(refusal.to_string()),
                ..facts
            },
        }
    }

    pub fn write(&self, out: &mut dyn Write) -> io::Result<()> {
        self.caller.iter().try_for_each(|caller| writeln!(out, "Caller: {caller}"))?;
        self.groups.iter().try_for_each(|group| writeln!(out, "  also {group}"))?;
        self.credential.iter().try_for_each(|credential| credential.write(out))?;
        self.write_verdict(out)
    }

    /// The rules that were asked, and what came of them.
    pub fn write_verdict(&self, out: &mut dyn Write) -> io::Result<()> {
        for (number, asked) in (1..).zip(&self.rules) {
            write!(out, "{number}. ")?;
            asked.write(out)?;
        }
        let verdict = if self.allowed { "Allowed" } else { "Refused" };
        writeln!(out, "{verdict} by: {}", self.decided_by)?;
        for line in self.refusal.iter().flat_map(|refusal| refusal.lines()) {
            writeln!(out, "  {}", Text::from(line))?;
        }
        if self.allowed {
            writeln!(out, "Proof still owed: {}", self.proof.unwrap_or("none"))?;
        }
        if let (Some(kind), Some(seconds)) = (self.issues, self.lifetime) {
            let (hours, minutes) = (seconds / 3600, seconds / 60 % 60);
            writeln!(out, "Issues: a {kind} for {hours}:{minutes:02}:{:02}", seconds % 60)?;
        }
        Ok(())
    }
}

impl Credential {
    fn write(&self, out: &mut dyn Write) -> io::Result<()> {
        let Self { id, owner, identity, has_passphrase, not_after, lock, ban, fault } = self;
        writeln!(out, "Credential: {id}\n  owner: {owner}\n  identity: {identity}")?;
        writeln!(out, "  passphrase: {}", if *has_passphrase { "yes" } else { "no" })?;
        writeln!(out, "  ends: {not_after}")?;
        lock.iter().try_for_each(|lock| writeln!(out, "  locked: {lock}"))?;
        ban.iter()
            .try_for_each(|ban| writeln!(out, "  banned: {} since {}", ban.name, ban.since))?;
        fault.iter().try_for_each(|fault| writeln!(out, "  not valid: {fault}"))
    }
}

impl Asked {
    fn write(&self, out: &mut dyn Write) -> io::Result<()> {
        let Self { rule, patterns, matched, fqan } = self;
        match matched {
            Some(pattern) => {
                let fqan =
                    fqan.as_ref().map(|fqan| format!(", with {}", Text::from(fqan.as_str())));
                return writeln!(
                    out,
                    "{rule}: matched by \"{pattern}\"{}",
                    fqan.unwrap_or_default()
                );
            }
            None if patterns.is_empty() => return writeln!(out, "{rule}: not set, so no match"),
            None => writeln!(out, "{rule}: no match")?,
        }
        for source in patterns {
            match Pattern::new(source).map(|pattern| pattern.warning()) {
                Ok(None) => writeln!(out, "     \"{source}\"")?,
                Ok(Some(warning)) => writeln!(out, "     \"{source}\" {warning}")?,
                Err(error) => writeln!(out, "     \"{source}\": {error}")?,
            }
        }
        Ok(())
    }
}

fn owed(proof: Proof, has_passphrase: bool) -> Option<&'static str> {
    match proof {
        Proof::Nothing => None,
        Proof::Passphrase => Some("passphrase"),
        Proof::Password => Some("password"),
        Proof::PassphraseAndPassword => Some("passphrase and password"),
        Proof::Challenge => Some("challenge"),
        Proof::Sasl if has_passphrase => Some("SASL and passphrase"),
        Proof::Sasl => Some("SASL"),
        Proof::ChallengeOrSasl => Some("challenge or SASL"),
    }
}
