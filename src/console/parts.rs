//! The small pieces that pages are made of.

use std::time::Duration;

use maud::{Markup, html};

use crate::base::clock::Timestamp;
use crate::base::text::Text;
use crate::https::Administrator;

pub const DAY: Duration = Duration::from_secs(24 * 3600);

/// Somebody else's words. Besides being escaped, they cannot reorder what stands beside them.
pub fn text(words: impl Into<Text>) -> Markup {
    html! { bdi { (words.into().to_string()) } }
}

/// What a colour says. The stylesheet has a class for each.
#[derive(Clone, Copy)]
pub enum Tone {
    Good,
    Plain,
    Warning,
    Bad,
}

impl Tone {
    pub fn class(self) -> &'static str {
        match self {
            Self::Good => "good",
            Self::Plain => "plain",
            Self::Warning => "warning",
            Self::Bad => "bad",
        }
    }
}

pub fn badge(tone: Tone, label: &str) -> Markup {
    html! { span class={ "badge " (tone.class()) } { (label) } }
}

pub fn heading(title: &str, remark: Markup) -> Markup {
    html! { header.heading { h1 { (title) } p.muted { (remark) } } }
}

/// With commas between the thousands.
pub fn number(count: usize) -> String {
    match count / 1000 {
        0 => count.to_string(),
        thousands => format!("{},{:03}", number(thousands), count % 1000),
    }
}

/// To the nearest of the largest unit of which it has two.
pub fn span(span: Duration) -> String {
    let units = [(365 * 86_400, "years"), (86_400, "days"), (3600, "hours"), (60, "minutes")];
    let seconds = span.as_secs();
    match units.into_iter().find(|(size, _)| seconds >= 2 * size) {
        Some((size, unit)) => format!("{} {unit}", seconds.saturating_add(size / 2) / size),
        None if seconds == 1 => "1 second".into(),
        None => format!("{seconds} seconds"),
    }
}

pub fn relative(time: Timestamp) -> Markup {
    let now = Timestamp::now();
    let words = match time.0.saturating_sub(now.0) {
        -1..=0 => "just now".into(),
        1.. => format!("in {}", span(time.since(now))),
        _ => format!("{} ago", span(now.since(time))),
    };
    html! { span.time title=(time.to_string()) { (words) } }
}

/// `path` with those of `fields` that are not empty.
pub fn address(path: &str, fields: &[(&str, &str)]) -> String {
    let mut query = url::form_urlencoded::Serializer::new(String::new());
    match query.extend_pairs(fields.iter().filter(|(_, value)| !value.is_empty())).finish() {
        query if query.is_empty() => path.into(),
        query => format!("{path}?{query}"),
    }
}

/// Each step is its label, and its address if there is anything that way.
pub fn pager(position: Markup, steps: [(&str, Option<String>); 2]) -> Markup {
    html! {
        nav.pager aria-label="Pages" {
            p.muted { (position) }
            @for (label, target) in steps {
                a.button href=[&target] aria-disabled=[target.is_none().then_some("true")] { (label) }
            }
        }
    }
}

pub(super) const TOKEN_FIELD: &str = "csrf";

/// Every form that changes anything is one of these.
pub fn form(admin: &Administrator, action: &str, fields: Markup) -> Markup {
    html! {
        form method="post" action=(action) {
            input type="hidden" name=(TOKEN_FIELD) value=(admin.form_token());
            (fields)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spans_and_numbers_read_as_people_write_them() {
        let spans =
            [0, 1, 119, 120, 7 * 86_400 - 5].map(|seconds| span(Duration::from_secs(seconds)));
        assert_eq!(spans, ["0 seconds", "1 second", "119 seconds", "2 minutes", "7 days"]);
        assert!(span(Duration::MAX).ends_with("years"));
        assert_eq!([0, 999, 1_002_003].map(number), ["0", "999", "1,002,003"]);
    }
}
