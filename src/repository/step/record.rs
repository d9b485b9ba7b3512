//! Recording how a step ended, in the log and in the audit trail.

use std::sync::atomic::Ordering;

use super::call::Call;
use crate::audit::{Audit, Durability, Entry};
use crate::base::text::Text;
use crate::policy::Rule;
use crate::protocol::{Command, CredentialId};
use crate::repository::Refusal;
use crate::repository::metrics::Metrics;

/// What a step has to say for the record, whether it succeeds or not.
#[derive(Default)]
pub struct AuditFields {
    pub credential: Option<CredentialId>,
    /// Set once the caller is given what it came for; earlier steps leave it unset.
    pub granted_by: Option<Rule>,
    pub serial: Option<String>,
    pub detail: Option<String>,
}

impl AuditFields {
    /// Whatever the step would hand out is held back unless its line is written.
    pub(super) async fn record<T>(
        &self,
        audit: &Audit,
        metrics: &Metrics,
        call: &Call,
        command: Command,
        outcome: Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        let count = |entry: &Entry| metrics.count(entry, call.began.elapsed());
        let entry = || Entry { credential: self.credential.clone(), ..call.entry(command.name()) };
        let outcome = match (outcome, self.granted_by) {
            (Ok(output), None) => return Ok(output),
            (Ok(output), Some(rule)) => {
                let entry = Entry {
                    rule: Some(rule.to_string()),
                    serial: self.serial.clone(),
                    detail: self.detail.clone(),
                    ..entry()
                };
                let counted = entry.clone();
                let recorded = match command {
                    Command::Get | Command::Retrieve => {
                        audit.append(entry, Durability::Durable).await
                    }
                    Command::Info | Command::GetTrustRoots => {
                        audit.append(entry, Durability::Written).await
                    }
                    // The change is made, and its owner must hear so.
                    Command::Put
                    | Command::Store
                    | Command::Destroy
                    | Command::ChangePassphrase => {
                        audit.note(entry, Durability::Durable).await;
                        Ok(())
                    }
                };
                count(&match &recorded {
                    Ok(()) => counted,
                    Err(error) => counted.failed(error),
                });
                recorded.map(|()| output).map_err(Refusal::from)
            }
            (Err(refusal), _) => {
                let entry = match refusal.fault_of_ours() {
                    Some(cause) => entry().failed(cause),
                    None => Entry { rule: refusal.ground(), ..entry().refused(&refusal) },
                };
                count(&entry);
                audit.note(entry, Durability::Written).await;
                Err(refusal)
            }
        };
        call.recorded.store(true, Ordering::Relaxed);
        self.log(call, command, outcome.as_ref().err());
        outcome
    }

    fn log(&self, call: &Call, command: Command, refusal: Option<&Refusal>) {
        let Call { id, source, caller, .. } = call;
        let credential =
            self.credential.as_ref().map(|id| format!(" for {id}")).unwrap_or_default();
        let what = format_args!(
            "request {id:016x} from {source}: {} by \"{}\"{credential}",
            command.name(),
            caller.principal()
        );
        match (refusal, refusal.and_then(Refusal::fault_of_ours), self.granted_by) {
            (_, Some(cause), _) => tracing::error!("{what} failed: {}", Text::from(cause)),
            (Some(refusal), None, _) => tracing::warn!(
                "{what} refused: {}",
                Text::from(refusal.to_string().replace('\n', "; "))
            ),
            (None, None, Some(rule)) => {
                let serial = self.serial.as_ref().map(|serial| format!(", serial {serial}"));
                tracing::info!("{what} granted by {rule}{}", serial.unwrap_or_default());
            }
            (None, None, None) => {}
        }
    }
}
