//! How many lines of an IMA log to ask for. Keylime's agent sends that many, whatever their size.

use serde::{Deserialize, Serialize};

use crate::tpm::ima;

/// These fit in a request even with RSA-4096 signatures.
const FIRST: usize = 700;
/// Below this, it is not the IMA log that is too large.
const FEWEST: usize = FIRST / 16;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Portion(usize);

impl Default for Portion {
    fn default() -> Self {
        Self(FIRST)
    }
}

impl Portion {
    pub fn lines(self) -> usize {
        self.0
    }

    pub fn halved(self) -> Option<Self> {
        Some(Self(self.0 / 2)).filter(|half| half.0 >= FEWEST)
    }

    /// As many lines like these as fill half a request. Each portion costs the host a quote.
    pub fn after(log: &str, request_size: usize) -> Self {
        let room = ima::PORTION_BYTES.min(request_size / 2);
        let lines = (room * ima::count_lines(log)).checked_div(log.len());
        lines.map_or_else(Self::default, |lines| Self(lines.max(FEWEST)))
    }
}
