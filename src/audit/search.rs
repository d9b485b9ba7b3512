//! Finding lines of the trail.

use std::net::IpAddr;
use std::ops::ControlFlow;
use std::path::Path;

use super::segment::{self, Contents};
use super::{Line, Moment, Outcome};
use crate::base::files::FileError;
use crate::base::text::Text;

/// Every condition that is set must hold.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct Query {
    /// Only those about this username
    #[arg(short = 'l', long)]
    pub username: Option<Text>,
    /// Only those about a credential with this name; '' is the unnamed one
    #[arg(short = 'k', long = "credname", value_name = "NAME")]
    pub name: Option<Text>,
    /// Only those of callers whose name holds this text
    #[arg(short, long, value_name = "TEXT")]
    pub principal: Option<String>,
    /// Only those from this address
    #[arg(long, value_name = "ADDRESS")]
    pub source: Option<IpAddr>,
    /// Only this command, such as GET or LOCK
    #[arg(long)]
    pub command: Option<String>,
    /// Only those that ended this way
    #[arg(long)]
    pub outcome: Option<Outcome>,
    /// Only the one that issued this serial number, in hex or decimal
    #[arg(long)]
    pub serial: Option<String>,
    /// Only those of the request with this id in the log
    #[arg(long, value_name = "ID")]
    pub request: Option<String>,
    /// Only from this date or time on
    #[arg(long, value_name = "TIME")]
    pub since: Option<Moment>,
    /// Only before this date or time
    #[arg(long, value_name = "TIME")]
    pub until: Option<Moment>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SearchOrder {
    OldestFirst,
    /// Within this many of the newest files, not counting those that begin after `until`.
    NewestFirst(usize),
}

/// Visits the lines that match, one file in memory at a time, and returns the
/// number of lines that could not be read.
pub fn search(
    directory: &Path,
    query: &Query,
    order: SearchOrder,
    mut visit: impl FnMut(Line) -> ControlFlow<()>,
) -> Result<usize, FileError> {
    let mut numbers = segment::numbers(directory)?;
    let mut files_left = usize::MAX;
    if let SearchOrder::NewestFirst(files) = order {
        numbers.reverse();
        files_left = files;
    }
    let (mut unreadable, hint) = (0, query.hint());
    for number in numbers {
        if files_left == 0 {
            break;
        }
        let Some(contents) = Contents::read_if_there(&segment::path(directory, number))? else {
            continue;
        };
        let is_too_late = |text: Option<&[u8]>| {
            query.until.is_some_and(|until| {
                text.and_then(Line::parse).is_some_and(|line| line.entry.time >= until)
            })
        };
        if order != SearchOrder::OldestFirst
            && is_too_late(contents.lines().next())
            && is_too_late(contents.lines().next_back())
        {
            continue;
        }
        files_left -= 1;
        let mut lines = contents.lines();
        let next =
            || if order == SearchOrder::OldestFirst { lines.next() } else { lines.next_back() };
        for text in std::iter::from_fn(next) {
            if hint.as_ref().is_some_and(|hint| !hint.is_match(text)) {
                continue;
            }
            let Some(line) = Line::parse(text) else {
                unreadable += 1;
                continue;
            };
            if query.admits(&line) && visit(line).is_break() {
                return Ok(unreadable);
            }
        }
    }
    Ok(unreadable)
}

impl Query {
    /// What every matching line holds, which is far cheaper to look for than to parse it.
    fn hint(&self) -> Option<regex::bytes::Regex> {
        if let Some(serial) = &self.serial {
            let readings: Vec<_> = readings(serial).map(|each| regex::escape(&each)).collect();
            return regex::bytes::Regex::new(&format!("(?i-u){}", readings.join("|"))).ok();
        }
        let json = serde_json::to_string(self.username.as_ref()?).ok()?;
        regex::bytes::Regex::new(&regex::escape(&crate::base::text::terminal_safe_json(&json))).ok()
    }

    fn admits(&self, Line { entry, .. }: &Line) -> bool {
        let id = entry.credential.as_ref();
        let name = id.map(|id| id.name.clone().unwrap_or_default());
        is_met(self.username.as_ref(), id.map(|id| &id.username))
            && is_met(self.name.as_ref(), name.as_ref())
            && self.principal.as_ref().is_none_or(|part| entry.principal.contains(part))
            && is_met(self.source.map(|address| address.to_canonical()), entry.source)
            && self.command.as_ref().is_none_or(|name| name.eq_ignore_ascii_case(&entry.command))
            && is_met(self.outcome, Some(entry.outcome))
            && self.serial.as_deref().is_none_or(|wanted| {
                readings(wanted).any(|each| Some(each) == entry.serial.as_deref().map(number))
            })
            && is_met(self.request.as_ref(), entry.request.as_ref())
            && self.since.is_none_or(|since| entry.time >= since)
            && self.until.is_none_or(|until| entry.time < until)
    }
}

fn is_met<T: PartialEq>(condition: Option<T>, value: Option<T>) -> bool {
    condition.is_none() || condition == value
}

/// Tools print serial numbers with colons and leading zeros, in either case.
fn number(serial: &str) -> String {
    serial.replace(':', "").trim_start_matches('0').to_lowercase()
}

/// In hex. A proxy's subject has its serial number in decimal, which is too long to be taken for another.
fn readings(serial: &str) -> impl Iterator<Item = String> {
    let decimal = serial.parse::<u128>().ok().filter(|value| *value > u128::from(u32::MAX));
    [number(serial.trim_start_matches("0x"))]
        .into_iter()
        .chain(decimal.map(|value| format!("{value:x}")))
}
