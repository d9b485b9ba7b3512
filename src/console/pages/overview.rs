//! The first page: what is stored, what expires, how busy the server is, and what is wrong.

use std::cmp::Reverse;

use maud::{Markup, html};
use time::OffsetDateTime;
use time::format_description::BorrowedFormatItem;
use time::macros::format_description;

use super::hosts;
use crate::admin::check::{Fault, Finding, Kind, Severity};
use crate::base::clock::Timestamp;
use crate::console::chart::{self, Bar};
use crate::console::findings::Findings;
use crate::console::index::entries::Index;
use crate::console::index::search::View;
use crate::console::index::summary::CredentialSummary;
use crate::console::parts::{DAY, Tone, badge, heading, number, relative, text};
use crate::console::request::AdminRequest;
use crate::https::Answer;
use crate::repository::Metrics;

const DAYS: usize = 28;
const MINUTES: i64 = 60;
const ITEMS_SHOWN: usize = 3;

struct Totals {
    tiles: [(View, &'static str, usize); 4],
    /// From today, in UTC.
    ending: [usize; DAYS],
    faults: [(Fault, usize); Fault::ALL.len()],
    unexamined: usize,
    is_whole: bool,
    age: Markup,
}

impl Totals {
    fn of(index: &Index, now: Timestamp) -> Self {
        let count = |view: View| {
            index.summaries.values().filter(|summary| view.includes(summary, now)).count()
        };
        let mut ending = [0; DAYS];
        for CredentialSummary { ends, .. } in
            index.summaries.values().filter(|summary| summary.ends > now)
        {
            let day = usize::try_from(ends.since(midnight(now)).as_secs() / DAY.as_secs());
            if let Some(count) = day.ok().and_then(|day| ending.get_mut(day)) {
                *count += 1;
            }
        }
        let tiles = [
            (View::All, "Credentials"),
            (View::Expiring, "Expire within a day"),
            (View::With(Fault::Expired), "Expired"),
            (View::Locked, "Locked"),
        ];
        Self {
            tiles: tiles.map(|(view, label)| (view, label, count(view))),
            ending,
            faults: Fault::ALL.map(|fault| (fault, count(View::With(fault)))),
            unexamined: index.count_unexamined(),
            is_whole: index.is_whole(),
            age: index.age(),
        }
    }
}

pub async fn show(request: AdminRequest) -> Answer {
    let (console, now) = (&request.console, Timestamp::now());
    let (totals, findings) = tokio::join!(
        console.shared_index.ask(None, move |index| Totals::of(index, now)),
        console.findings_cache.latest(&console.installation),
    );
    let (totals, hosts) = (totals?, hosts::card(&request).await?);
    let content = html! {
        (heading("Overview", totals.age.clone()))
        div.tiles {
            @for (view, label, count) in totals.tiles {
                a.card.tile href=(view.address()) { span { (label) } strong { (number(count)) } }
            }
        }
        div.pair {
            (expiries(&totals.ending, now))
            (traffic(request.https.repository().metrics(), now))
        }
        (hosts)
        (health(&totals, findings.as_deref()))
    };
    request.page("Overview", content)
}

fn expiries(ending: &[usize; DAYS], now: Timestamp) -> Markup {
    let bar = |(day, &count): (u32, &usize)| {
        let date = match day {
            0 => "Today".into(),
            _ => written(
                now + DAY * day,
                format_description!("[day padding:none] [month repr:short]"),
            ),
        };
        Bar {
            title: format!("{date}: {}", number(count)),
            label: (day % 7 == 0).then_some(date),
            parts: vec![(if day == 0 { "warning" } else { "good" }, count)],
        }
    };
    html! {
        section.card {
            header {
                h2 { "Upcoming expiries" }
                p.muted { (number(ending.iter().sum())) " in the next four weeks" }
            }
            (chart::bars("Credentials that expire each day", &(0..).zip(ending).map(bar).collect::<Vec<_>>()))
        }
    }
}

fn traffic(metrics: &Metrics, now: Timestamp) -> Markup {
    let (recent, mut sums) = (metrics.recent(), [0; 2]);
    let bar = |ago: i64| {
        let start = Timestamp((now.0 / 60 - ago) * 60);
        let minute = recent.iter().find(|minute| minute.start == start);
        let [granted, not] =
            minute.map_or([0; 2], |minute| [minute.granted as usize, minute.not_granted as usize]);
        sums = [sums[0] + granted, sums[1] + not];
        let time = written(start, format_description!("[hour]:[minute]"));
        Bar {
            title: format!("{time} UTC: {} granted, {} not", number(granted), number(not)),
            label: (start.0 % (15 * 60) == 0).then_some(time),
            parts: vec![("good", granted), ("bad", not)],
        }
    };
    let bars: Vec<_> = (0..MINUTES).rev().map(bar).collect();
    html! {
        section.card {
            header {
                h2 { "Requests in the last hour" }
                p.muted {
                    span.key.good { (number(sums[0])) " granted" }
                    span.key.bad { (number(sums[1])) " refused or failed" }
                }
            }
            (chart::bars("Requests to this server each minute", &bars))
        }
    }
}

fn health(totals: &Totals, findings: Option<&Findings>) -> Markup {
    let of_files = findings.iter().flat_map(|findings| &findings.all);
    let of_records = totals.faults.iter().filter(|(_, count)| *count > 0);
    let mut rows: Vec<_> = of_files.map(finding).chain(of_records.map(fault)).collect();
    rows.sort_by_key(|(severity, _)| Reverse(*severity));
    let is_done = findings.is_some() && totals.is_whole && totals.unexamined == 0;
    html! {
        section.card {
            header {
                h2 { "Health" }
                p.muted {
                    "What " code { "procura check" } " finds. "
                    @match findings {
                        Some(findings) => { "Files checked " (relative(findings.time)) "." },
                        None => "Still checking the files.",
                    }
                    @if totals.unexamined > 0 { " Still verifying " (number(totals.unexamined)) " chains." }
                }
            }
            ul.findings {
                @if rows.is_empty() && is_done {
                    li { (badge(Tone::Good, "All clear")) p { "Nothing is wrong, or about to be." } }
                }
                @for (severity, words) in &rows {
                    li {
                        @match severity {
                            Severity::Error => (badge(Tone::Bad, "Error")),
                            Severity::Warning => (badge(Tone::Warning, "Warning")),
                            Severity::Note => (badge(Tone::Plain, "Note")),
                        }
                        div { (words) }
                    }
                }
            }
        }
    }
}

fn finding(Finding { severity, path, line, problem, items, cure }: &Finding) -> (Severity, Markup) {
    let words = html! {
        p.problem { (text(problem.as_str())) }
        p.muted { code { (text(path.as_str())) @if let Some(line) = line { ":" (line) } } " · " (cure) }
        @for item in items.iter().take(ITEMS_SHOWN) { p.item { (text(item.as_str())) } }
        @if items.len() > ITEMS_SHOWN {
            details {
                summary { (number(items.len() - ITEMS_SHOWN)) " more" }
                @for item in items.iter().skip(ITEMS_SHOWN) { p.item { (text(item.as_str())) } }
            }
        }
    };
    (*severity, words)
}

fn fault(&(fault, count): &(Fault, usize)) -> (Severity, Markup) {
    let Kind(severity, problem, cure) = fault.kind();
    let words = html! {
        p.problem { a href=(View::With(fault).address()) { (problem) ": " (number(count)) } }
        p.muted { (cure) }
    };
    (severity, words)
}

fn midnight(time: Timestamp) -> Timestamp {
    Timestamp(time.0 - time.0.rem_euclid(DAY.as_secs() as i64))
}

fn written(time: Timestamp, layout: &[BorrowedFormatItem<'_>]) -> String {
    let time = OffsetDateTime::from_unix_timestamp(time.0).ok();
    time.and_then(|time| time.format(layout).ok()).unwrap_or_default()
}
