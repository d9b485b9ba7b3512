//! Credentials in the layout that MyProxy's tools print and scripts read.

use std::io::{self, Write};
use std::time::Duration;

use crate::base::clock::Timestamp;
use crate::base::text::Text;
use crate::protocol::CredentialInfo;

/// The indented lines under a credential's `owner:` line.
pub fn details(
    out: &mut impl Write,
    credential: &CredentialInfo,
    now: Timestamp,
) -> io::Result<()> {
    let patterns = &credential.patterns;
    let lock = credential.lock.as_ref().map(|lock| lock.lines().next().unwrap_or_default());
    let lines: [(&str, &Option<Text>); 7] = [
        ("name", &credential.name),
        ("description", &credential.description),
        ("retrieval policy", &patterns.retrievers),
        ("renewal policy", &patterns.renewers),
        ("key retrieval policy", &patterns.key_retrievers),
        ("trusted retrieval policy", &patterns.trusted_retrievers),
        ("locked", &lock),
    ];
    for (label, value) in lines {
        value.iter().try_for_each(|value| writeln!(out, "  {label}: {value}"))?;
    }
    writeln!(out, "  timeleft: {}", time_left(credential.end.since(now)))
}

pub fn time_left(left: Duration) -> String {
    let (seconds, days) = (left.as_secs(), left.as_secs_f64() / 86_400.0);
    let clock = format!("{}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60);
    if days > 1.0 { format!("{clock}  ({days:.1} days)") } else { clock }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn days_are_shown_from_more_than_one() {
        let shown = [0, 86_400, 604_799].map(|seconds| time_left(Duration::from_secs(seconds)));
        assert_eq!(shown, ["0:00:00", "24:00:00", "167:59:59  (7.0 days)"]);
    }
}
