//! Checking the chain of hashes.

use std::path::Path;

use serde::Serialize;

use super::line::{Line, Link};
use super::segment::{self, Contents};
use crate::base::files::FileError;

/// A file of rubbish would otherwise give a fault for each line.
const MAX_FAULTS: usize = 100;

/// These field names are what `--json` prints.
#[derive(Debug, Default, Serialize)]
pub struct Verification {
    pub lines: u64,
    /// Over 1 once old files have been removed.
    pub first_seq: Option<u64>,
    pub head: Option<Link>,
    pub faults: Vec<String>,
}

/// `anchor` is a hash noted earlier. Finding it shows that nothing up to it was rewritten or cut off.
pub fn verify(directory: &Path, mut anchor: Option<&str>) -> Result<Verification, FileError> {
    let mut verdict = Verification::default();
    let numbers = segment::numbers(directory)?;
    for number in &numbers {
        let path = segment::path(directory, *number);
        let Some(contents) = Contents::read_if_there(&path)? else { continue };
        for (place, text) in (1_u64..).zip(contents.lines()) {
            if let Err(fault) = verdict.take(text) {
                verdict.complain(format!("{}:{place}: {fault}", path.display()));
            }
            anchor.take_if(|hash| verdict.head.as_ref().is_some_and(|head| head.hash == *hash));
        }
        if contents.has_tail && Some(number) != numbers.last() {
            verdict.complain(format!("{}: the last line is cut short", path.display()));
        }
    }
    if let Some(hash) = anchor {
        verdict.faults.push(format!("no line has the hash {hash}"));
    }
    Ok(verdict)
}

impl Verification {
    /// Goes on from whatever a line claims, so that one fault is reported once.
    fn take(&mut self, text: &[u8]) -> Result<(), &'static str> {
        self.lines += 1;
        let previous = self.head.take();
        let line = Line::parse(text).ok_or("this is not an audit line")?;
        self.head = Some(line.link());
        self.first_seq.get_or_insert(line.seq);
        let hash_before = match (&previous, &line.prev) {
            (Some(previous), _) if previous.seq.checked_add(1) != Some(line.seq) => {
                return Err("lines before this one are missing, added or out of order");
            }
            (Some(previous), _) => &previous.hash,
            (None, Some(stated)) => stated,
            (None, None) if self.lines == 1 => return Err("the start of the file is missing"),
            (None, None) => return Ok(()),
        };
        if line.follows(text, hash_before) {
            Ok(())
        } else {
            Err("this line was changed, or the one before it replaced")
        }
    }

    fn complain(&mut self, fault: String) {
        if self.faults.len() < MAX_FAULTS {
            self.faults.push(fault);
        }
    }
}
