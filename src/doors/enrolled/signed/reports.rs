//! What hosts tell the server, and how much of it is kept.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use uuid::Uuid;
use zeroize::Zeroizing;

use super::activity::{Activity, Progress};
use crate::base::clock::Timestamp;
use crate::doors::enrolled::host::RETENTION;
use crate::doors::enrolled::messages::json;
use crate::doors::enrolled::{Admitted, HostError, Order, RequestVerifier};
use crate::store::{Document, Store};

/// For each kind of report from each host. The oldest entries make way.
const MAX_ENTRIES: usize = 100;
const MAX_BYTES: usize = 32 * 1024;
const MAX_PASSWORD_BYTES: usize = 1024;
const OVERTAKEN: HostError = HostError::Conflict("a later one is stored already");

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ReportKind {
    Facts,
    Logins,
    Metrics,
    Events,
}

impl ReportKind {
    pub const ALL: [Self; 4] = [Self::Facts, Self::Logins, Self::Metrics, Self::Events];

    /// Part of the stored format.
    pub fn name(self) -> &'static str {
        match self {
            Self::Facts => "facts",
            Self::Logins => "logins",
            Self::Metrics => "metrics",
            Self::Events => "events",
        }
    }

    pub fn key(self, id: Uuid) -> String {
        format!("{id} {}", self.name())
    }

    /// A body is one entry, unless it has a list of them.
    pub fn entries(self, body: &[u8]) -> Result<Vec<Map<String, Value>>, HostError> {
        let mut fields: Map<String, Value> = json::parse(body)?;
        fields.retain(|name, _| name != "id" && name != "nonce");
        let list = if self == Self::Metrics { "samples" } else { "events" };
        let entries = match fields.get(list).filter(|_| self != Self::Facts) {
            Some(entries) => Vec::deserialize(entries)
                .map_err(|_| HostError::Malformed(format!("{list} must be a list of objects")))?,
            None => vec![fields],
        };
        if self == Self::Events && !entries.iter().all(|event| event_key(event).is_some()) {
            return Err(HostError::malformed("each event needs a provider and a record_id"));
        }
        if entries.iter().any(|entry| size_of_entry(entry) > MAX_BYTES) {
            return Err(HostError::TooLarge("an entry", MAX_BYTES));
        }
        Ok(entries)
    }
}

fn event_key(event: &Map<String, Value>) -> Option<(&str, &Value)> {
    let record = event.get("record_id").filter(|id| id.is_number() || id.is_string());
    event.get("provider")?.as_str().zip(record)
}

fn size_of_entry(entry: &Map<String, Value>) -> usize {
    serde_json::to_vec(entry).map_or(usize::MAX, |json| json.len())
}

#[derive(Serialize, Deserialize)]
pub struct Report {
    pub time: Timestamp,
    pub data: Map<String, Value>,
}

/// In the order they came.
#[derive(Default, Serialize, Deserialize)]
pub struct Reports(pub Vec<Report>);

impl Document for Reports {
    const KIND: &'static str = "host reports";

    fn expires(&self) -> Timestamp {
        self.0.last().map(|report| report.time).unwrap_or_default() + RETENTION
    }
}

#[derive(Serialize, Deserialize)]
pub struct Password {
    pub text: Zeroizing<String>,
    time: Timestamp,
}

impl Document for Password {
    const KIND: &'static str = "host password";
}

#[derive(Deserialize)]
struct PasswordBody {
    password: Zeroizing<String>,
}

#[derive(Deserialize)]
struct ResultBody {
    cmd_id: String,
    exit_code: i64,
    stdout: Option<String>,
    stderr: Option<String>,
}

impl RequestVerifier<'_> {
    /// Says how many entries were new.
    pub async fn keep_report(
        &self,
        from: &Admitted,
        kind: ReportKind,
        body: &[u8],
    ) -> Result<usize, HostError> {
        let entries = kind.entries(body)?;
        let add = |reports: &mut Option<Reports>| {
            let Reports(kept) = reports.get_or_insert_default();
            if kind == ReportKind::Facts && kept.pop().is_some_and(|old| old.time > from.time) {
                return Err(OVERTAKEN);
            }
            let before = kept.len();
            for data in &entries {
                let is_same = |old: &Report| event_key(&old.data) == event_key(data);
                if kind != ReportKind::Events || !kept.iter().any(is_same) {
                    kept.push(Report { time: from.time, data: data.clone() });
                }
            }
            let (added, mut bytes) = (kept.len() - before, 0);
            let newest = kept.iter().rev().take(MAX_ENTRIES).take_while(|report| {
                bytes += size_of_entry(&report.data);
                bytes <= MAX_BYTES
            });
            let surplus = kept.len() - newest.count();
            kept.drain(..surplus);
            Ok(added)
        };
        self.store.update_document(kind.key(from.id), add).await
    }

    pub async fn keep_password(&self, from: &Admitted, body: &[u8]) -> Result<(), HostError> {
        // The parser's own message might quote the password.
        let PasswordBody { password } =
            json::parse(body).map_err(|_| HostError::malformed("password must be a string"))?;
        if password.len() > MAX_PASSWORD_BYTES {
            return Err(HostError::TooLarge("the password", MAX_PASSWORD_BYTES));
        }
        let replace = |stored: &mut Option<Password>| match stored
            .replace(Password { text: password.clone(), time: from.time })
        {
            Some(old) if old.time > from.time => Err(OVERTAKEN),
            _ => Ok(()),
        };
        self.store.update_document(from.id, replace).await
    }

    /// Only the sender's own order can be found, and only once.
    pub async fn finish_order(&self, from: &Admitted, body: &[u8]) -> Result<Order, HostError> {
        let ResultBody { cmd_id, exit_code, stdout, stderr } = json::parse(body)?;
        let mut output = stdout.unwrap_or_default() + &stderr.unwrap_or_default();
        output.truncate(output.floor_char_boundary(Order::MAX_OUTPUT_BYTES));
        let finish = |activity: &mut Activity| {
            let order = activity.order.as_mut().filter(|order| order.cmd_id.to_string() == cmd_id);
            let order = order.ok_or(HostError::NoSuch("order for this host"))?;
            if order.status != Progress::Running || order.deadline <= Timestamp::now() {
                return Err(HostError::Conflict("the order is not running"));
            }
            order.status = if exit_code == 0 { Progress::Done } else { Progress::Failed };
            order.output.clone_from(&output);
            Ok(order.clone())
        };
        Activity::edit(self.store, from.id, finish).await
    }
}

/// All but the replay guard, since the same key could be bound again.
pub async fn forget(store: &Store, id: Uuid) -> Result<(), HostError> {
    fn remove<D>(document: &mut Option<D>) -> Result<(), HostError> {
        *document = None;
        Ok(())
    }
    for kind in ReportKind::ALL {
        store.update_document(kind.key(id), remove::<Reports>).await?;
    }
    store.update_document(id, remove::<Password>).await?;
    let cancel = |activity: &mut Option<Activity>| {
        activity.iter_mut().for_each(|activity| activity.order = None);
        Ok(())
    };
    store.update_document(id, cancel).await
}
