//! A running count on the terminal, for an operator's command that goes through a whole store.

use std::io::{self, IsTerminal, Write};
use std::sync::atomic::{AtomicBool, Ordering};

/// So a short task shows nothing.
const STEP: usize = 200;
/// Clears the rest of the line, and goes back to its start, so that a warning writes over the count.
const LINE_END: &str = "\x1b[K\r";

static IS_SHOWN: AtomicBool = AtomicBool::new(false);

/// A server never calls this.
pub fn show_on_a_terminal() {
    let is_capable = std::env::var_os("TERM").is_none_or(|kind| kind != "dumb");
    IS_SHOWN.store(is_capable && io::stderr().is_terminal(), Ordering::Relaxed);
}

/// Its line is cleared when it is dropped.
pub struct Progress {
    label: &'static str,
    total: Option<usize>,
    done: usize,
}

impl Progress {
    pub fn new(label: &'static str, total: Option<usize>) -> Self {
        Self { label, total, done: 0 }
    }

    pub fn advance(&mut self) {
        self.done += 1;
        if self.done.is_multiple_of(STEP) && IS_SHOWN.load(Ordering::Relaxed) {
            let total = self.total.map(|total| format!(" of {total}")).unwrap_or_default();
            let _ = write!(io::stderr(), "{}: {}{total}{LINE_END}", self.label, self.done);
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.done >= STEP && IS_SHOWN.load(Ordering::Relaxed) {
            let _ = write!(io::stderr(), "{LINE_END}");
        }
    }
}
