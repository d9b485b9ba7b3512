//! Checking that evidence hangs together: the quote by the key, and the logs by the quote.
//!
//! What is left is what the TPM vouches for, and a policy or a draft takes it from there.

use crate::doors::attested::node::{Challenge, ImaProgress};
use crate::tpm::{Attest, Boot, Digest, Pcrs, Public, ima, uefi};

/// The PCRs that only firmware extends, so that its log must account for them in full.
pub const FIRMWARE_PCRS: std::ops::Range<u8> = 0..8;

#[derive(Default)]
pub struct Evidence {
    pub message: Vec<u8>,
    pub signature: Vec<u8>,
    pub pcr_values: Vec<u8>,
    pub uefi_log: Option<Vec<u8>>,
    /// From the offset that was asked for.
    pub ima_log: Option<String>,
}

pub struct VerifiedQuote<'a> {
    pub boot: Boot,
    pub pcrs: Pcrs,
    /// It counts for a PCR only after [`VerifiedQuote::check_replay`].
    pub uefi: Option<(uefi::Log<'a>, Pcrs)>,
    pub ima_entries: Vec<ima::Entry<'a>>,
    pub ima: ImaProgress,
    /// False if the IMA log has not yet been followed as far as the quote.
    pub is_whole: bool,
}

impl<'a> VerifiedQuote<'a> {
    /// `quote` is `evidence`'s, and has the challenge's nonce. An error is why the attestation fails.
    pub fn new(
        quote: Attest<'_>,
        evidence: &'a Evidence,
        key: &Public,
        challenge: &Challenge,
    ) -> Result<Self, String> {
        let in_quote = |error| format!("the quote is refused: {error}");
        let signed = quote.verify(&evidence.signature, key).map_err(in_quote)?;
        let pcrs = signed.pcrs(&evidence.pcr_values).map_err(in_quote)?;
        if let Some(number) =
            challenge.demands.pcrs.iter().find(|number| !pcrs.contains_key(number))
        {
            return Err(format!("PCR {number} is not in the quote"));
        }
        let log = evidence.uefi_log.as_deref().filter(|_| challenge.demands.uefi_log);
        let log = log.map(uefi::Log::parse).transpose().map_err(|error| error.to_string())?;
        let mut proven = Self {
            boot: signed.boot(),
            pcrs,
            uefi: log.map(|log| {
                let replayed = log.replay();
                (log, replayed)
            }),
            ima_entries: Vec::new(),
            ima: challenge.ima.clone(),
            is_whole: true,
        };
        if challenge.demands.ima_log {
            proven.follow_ima(evidence.ima_log.as_deref().unwrap_or_default())?;
        }
        Ok(proven)
    }

    pub fn pcr(&self, number: u8) -> Result<Digest, String> {
        self.pcrs.get(&number).copied().ok_or_else(|| format!("PCR {number} is not in the quote"))
    }

    /// The UEFI log's events for a PCR, if they lead to its quoted value.
    pub fn check_replay(
        &self,
        number: u8,
    ) -> Result<impl Iterator<Item = &uefi::Event<'a>>, String> {
        let (log, replayed) = self.uefi.as_ref().ok_or("there is no UEFI log")?;
        let (quoted, replayed) =
            (self.pcr(number)?, replayed.get(&number).copied().unwrap_or_default());
        if quoted != replayed {
            return Err(format!(
                "PCR {number} is {quoted}, but the UEFI log replays to {replayed}"
            ));
        }
        Ok(log.events.iter().filter(move |event| event.pcr == number))
    }

    /// The log may run on past the quote; the rest is left for the next. If it stops short with
    /// a full portion, a later quote vouches for this portion too, or else fails.
    fn follow_ima(&mut self, log: &'a str) -> Result<(), String> {
        let quoted = self.pcr(ima::PCR)?;
        if self.ima.entries > 0 && self.ima.boot != Some(self.boot) {
            (self.ima, self.is_whole) = (ImaProgress::default(), false);
            return Ok(());
        }
        if quoted == Digest::default() {
            return Err("PCR 10 is zero: IMA measures nothing".into());
        }
        self.ima.boot = Some(self.boot);
        let mut lines = ima::lines(log);
        while self.ima.value != quoted {
            let Some(line) = lines.next() else {
                self.is_whole = false;
                let is_full = self.ima_entries.len() >= ima::PORTION_ENTRIES
                    || log.len() >= ima::PORTION_BYTES;
                let replayed = self.ima.value;
                let differs =
                    || format!("PCR 10 is {quoted}, but the IMA log replays to {replayed}");
                return if is_full { Ok(()) } else { Err(differs()) };
            };
            self.ima.entries += 1;
            let entry = ima::Entry::parse(line);
            let entry =
                entry.map_err(|error| format!("line {} of the log: {error}", self.ima.entries))?;
            self.ima.value = self.ima.value.extended(entry.measurement);
            self.ima_entries.push(entry);
        }
        Ok(())
    }
}
