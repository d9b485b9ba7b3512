//! One line of a config: its words, and the kinds of value that they can be.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::unistd::{AccessFlags, access};

use crate::base::text::{self, Text};
use crate::policy::Pattern;

/// Has no `Debug`: a value may be a passphrase.
pub(super) struct Line<'a> {
    pub directive: Text,
    values: Vec<&'a [u8]>,
    directory: &'a Path,
}

impl<'a> Line<'a> {
    /// `None` for a blank line or a comment.
    pub fn split(text: &'a [u8], directory: &'a Path) -> Result<Option<Self>, String> {
        let mut words = words(text)?.into_iter();
        Ok(words.next().map(|directive| Self {
            directive: directive.into(),
            values: words.collect(),
            directory,
        }))
    }

    pub fn patterns(&self) -> Result<Vec<Pattern>, String> {
        let compile =
            |source: Text| Pattern::new(&source).map_err(|error| format!("{source:?}: {error}"));
        self.values.iter().map(|value| compile((*value).into())).collect()
    }

    pub fn values(&self) -> &[&'a [u8]] {
        &self.values
    }

    pub fn value(&self) -> Result<&'a [u8], String> {
        match self.values.as_slice() {
            [value] => Ok(value),
            [] => Err("a value is missing".into()),
            _ => Err("it takes one value; put quotes around one that holds spaces".into()),
        }
    }

    pub fn choice<T: Copy>(&self, choices: &[(&str, T)]) -> Result<T, String> {
        let value = self.value()?;
        let chosen = choices.iter().find(|(word, _)| value.eq_ignore_ascii_case(word.as_bytes()));
        chosen.map(|(_, choice)| *choice).ok_or_else(|| {
            let words: Vec<_> = choices.iter().map(|(word, _)| *word).collect();
            format!("{:?} is not one of {}", Text::from(value), words.join(", "))
        })
    }

    pub fn boolean(&self) -> Result<bool, String> {
        let yes = ["true", "yes", "on", "enabled", "1"].map(|word| (word, true));
        let no = ["false", "no", "off", "disabled", "0"].map(|word| (word, false));
        self.choice(&[yes, no].concat())
    }

    pub fn integer(&self) -> Result<i32, String> {
        let value = self.value()?;
        let parsed = str::from_utf8(value).ok().and_then(|text| text.parse().ok());
        parsed.ok_or_else(|| format!("{:?} is not a whole number below 2^31", Text::from(value)))
    }

    /// `None` for zero or less, which MyProxy uses to mean no limit.
    pub fn optional_count(&self) -> Result<Option<usize>, String> {
        Ok(usize::try_from(self.integer()?).ok().filter(|&count| count > 0))
    }

    pub fn count(&self) -> Result<usize, String> {
        self.optional_count()?.ok_or_else(|| "it must be 1 or more".into())
    }

    pub fn seconds(&self) -> Result<Duration, String> {
        Ok(Duration::from_secs(self.count()? as u64))
    }

    pub fn optional_seconds(&self) -> Result<Option<Duration>, String> {
        let seconds = u64::try_from(self.integer()?).map_err(|_| "it must not be negative")?;
        Ok((seconds > 0).then(|| Duration::from_secs(seconds)))
    }

    pub fn optional_hours(&self) -> Result<Option<Duration>, String> {
        Ok(self.optional_seconds()?.map(|hours| hours * 3600))
    }

    pub fn base(&self) -> &'a Path {
        self.directory
    }

    pub fn holds_a_database_url(&self) -> bool {
        let mut words = self.values.iter().copied().chain([self.directive.as_bytes()]);
        words.any(|word| {
            text::contains(word, b"postgres://") || text::contains(word, b"postgresql://")
        })
    }

    /// A relative path starts from the config's directory.
    pub fn path(&self) -> Result<PathBuf, String> {
        self.resolve(self.value()?)
    }

    pub fn resolve(&self, word: &[u8]) -> Result<PathBuf, String> {
        let path = self.directory.join(OsStr::from_bytes(word));
        std::path::absolute(&path).map_err(|error| format!("{}: {error}", path.display()))
    }

    pub fn readable(&self) -> Result<PathBuf, String> {
        self.accessible(AccessFlags::R_OK, "read")
    }

    pub fn program(&self) -> Result<PathBuf, String> {
        let path = self.accessible(AccessFlags::X_OK, "run")?;
        if path.is_dir() {
            Err(format!("cannot run {}: it is a directory", path.display()))
        } else {
            Ok(path)
        }
    }

    fn accessible(&self, how: AccessFlags, verb: &str) -> Result<PathBuf, String> {
        let path = self.path()?;
        access(&path, how)
            .map_err(|errno| format!("cannot {verb} {}: {}", path.display(), errno.desc()))?;
        Ok(path)
    }
}

/// Splits on white space, outside double quotes. A `#` that begins a word begins
/// a comment. A backslash keeps a quote from closing, and stays in the word.
pub(super) fn words(line: &[u8]) -> Result<Vec<&[u8]>, String> {
    const NO_BREAK_SPACE: &[u8] = "\u{A0}".as_bytes();
    let at_space = |rest: &[u8]| {
        rest.first().is_none_or(u8::is_ascii_whitespace) || rest.starts_with(NO_BREAK_SPACE)
    };

    let mut words = Vec::new();
    let mut rest = line;
    loop {
        rest = match rest.trim_ascii_start() {
            [] | [b'#', ..] => return Ok(words),
            [0xC2, 0xA0, after @ ..] => after,
            // Curly quotes, in UTF-8 and in Windows-1252. MyProxy's own manual prints them.
            [0xE2, 0x80, 0x98..=0x9F, ..] | [0x91..=0x94, ..] => {
                return Err("it has a typographic quote; use straight double quotes (\")".into());
            }
            [b'"', quoted @ ..] => {
                let ends_at = |end: &usize| {
                    quoted.get(*end) == Some(&b'"') && !quoted.split_at(*end).0.ends_with(b"\\")
                };
                let (word, after) = quoted
                    .split_at((0..quoted.len()).find(ends_at).ok_or("a quote is not closed")?);
                words.push(word);
                after.split_at(1).1
            }
            bare => {
                let end = (0..bare.len())
                    .find(|end| at_space(bare.split_at(*end).1))
                    .unwrap_or(bare.len());
                let (word, after) = bare.split_at(end);
                words.push(word);
                after
            }
        };
    }
}

/// A directive, and what is wrong with it.
pub(super) type Fault = (&'static str, String);
