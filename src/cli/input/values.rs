//! Kinds of value that several commands take.

use std::env;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::time::Duration;

use clap::builder::{OsStringValueParser, TypedValueParser, ValueParser, ValueParserFactory};

use crate::base::text::Text;
use crate::cli::Failure;

/// Names need not be UTF-8.
impl ValueParserFactory for Text {
    type Parser = ValueParser;

    fn value_parser() -> ValueParser {
        OsStringValueParser::new().map(|value: OsString| Self::from(value.into_vec())).into()
    }
}

/// `HOURS` or `HOURS:MINUTES`.
pub fn hours(text: &str) -> Result<Duration, &'static str> {
    let (hours, minutes) = text.split_once(':').unwrap_or((text, "0"));
    match (hours.parse::<u32>(), minutes.parse::<u8>()) {
        (Ok(hours), Ok(minutes @ 0..60)) => {
            Ok(Duration::from_secs(u64::from(hours) * 3600 + u64::from(minutes) * 60))
        }
        _ => Err("give a whole number of hours, or HOURS:MINUTES"),
    }
}

/// The username where none is given.
pub fn login_name() -> Result<Text, Failure> {
    let name = env::var_os("LOGNAME").filter(|name| !name.is_empty());
    Ok(name.ok_or("Please specify a username.")?.into_vec().into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hours_may_have_minutes_and_nothing_else() {
        assert_eq!(
            ["0", "12", "1:30"].map(|text| hours(text).unwrap().as_secs()),
            [0, 43_200, 5400]
        );
        for bad in ["", "-1", "1.5", "12h", "1:60", "1:", "1:2:3"] {
            assert!(hours(bad).is_err(), "{bad}");
        }
    }
}
