//! The trail's files, which are numbered and never renamed.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use crate::base::files::{self, AtPath, FileError};

/// The next line after this many bytes begins a new file.
pub(super) const FULL_BYTES: u64 = 16 << 20;
/// A full file and one more batch of the longest lines.
const MAX_BYTES: u64 = 128 << 20;

pub(super) fn path(directory: &Path, number: u64) -> PathBuf {
    directory.join(format!("{number:08}.jsonl"))
}

/// Oldest first. Other files, such as compressed copies, are passed over.
pub(super) fn numbers(directory: &Path) -> Result<Vec<u64>, FileError> {
    let number = |file: &PathBuf| {
        let number = file.file_stem()?.to_str()?.parse::<u32>().ok()?.into();
        (path(directory, number) == *file).then_some(number)
    };
    let mut numbers: Vec<_> = files::list(directory)?.iter().filter_map(number).collect();
    numbers.sort_unstable();
    Ok(numbers)
}

pub(super) struct Contents {
    /// Up to the last newline.
    pub whole: Vec<u8>,
    /// Something follows that: a line that is being written, or that a crash cut short.
    pub has_tail: bool,
}

impl Contents {
    pub fn read(path: &Path) -> Result<Self, FileError> {
        let mut whole = Vec::new();
        File::open(path).and_then(|file| file.take(MAX_BYTES).read_to_end(&mut whole)).at(path)?;
        if whole.len() as u64 == MAX_BYTES {
            return Err(FileError::invalid(path, "it is too large to be an audit file"));
        }
        let end = whole.iter().rposition(|&byte| byte == b'\n').map_or(0, |last| last + 1);
        let has_tail = end < whole.len();
        whole.truncate(end);
        Ok(Self { whole, has_tail })
    }

    /// `None` if rotation has removed the file since it was listed.
    pub fn read_if_there(path: &Path) -> Result<Option<Self>, FileError> {
        match Self::read(path) {
            Err(error) if error.is_not_found() => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    pub fn lines(&self) -> impl DoubleEndedIterator<Item = &[u8]> {
        self.whole
            .split_inclusive(|&byte| byte == b'\n')
            .filter_map(|line| line.strip_suffix(b"\n"))
    }
}
