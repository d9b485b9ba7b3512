//! Checking that evidence hangs together: the quote by the key, and the logs by the quote.
//!
//! What is left is what the TPM vouches for, and a policy or a draft takes it from there.

use crate::doors::attested::node::{Challenge, ImaProgress};
use crate::tpm::{Attest, Boot, Hash, Measurement, Pcrs, Public, ima, uefi};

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
    pub bank: Hash,
    pub pcrs: Pcrs,
    /// It counts for a PCR only after [`VerifiedQuote::check_replay`].
    pub uefi: Result<(uefi::Log<'a>, Pcrs), String>,
    pub ima_entries: Vec<ima::Entry<'a>>,
    pub ima: ImaProgress,
    /// Why the IMA log cannot be used. Only a draft can do without it.
    pub ima_fault: Option<String>,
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
        let bank = challenge.demands.bank;
        let pcrs = signed.pcrs(&evidence.pcr_values, bank).map_err(in_quote)?;
        if let Some(number) =
            challenge.demands.pcrs.iter().find(|number| !pcrs.contains_key(number))
        {
            return Err(format!("PCR {number} is not in the quote, in the bank {bank}"));
        }
        let log = evidence.uefi_log.as_deref().filter(|_| challenge.demands.uefi_log);
        let log = log.ok_or_else(|| "the node sent no UEFI log".to_owned());
        let log =
            log.and_then(|log| uefi::Log::parse(log, bank).map_err(|error| error.to_string()));
        let mut proven = Self {
            boot: signed.boot(),
            bank,
            pcrs,
            ima_fault: None,
            uefi: log.map(|log| {
                let replayed = log.replay();
                (log, replayed)
            }),
            ima_entries: Vec::new(),
            ima: challenge.ima.clone(),
            is_whole: true,
        };
        let log = evidence.ima_log.as_deref().unwrap_or_default();
        if challenge.demands.ima_log
            && let Err(cause) = proven.follow_ima(log, challenge.portion.lines())
        {
            if !challenge.is_for_learning {
                return Err(cause);
            }
            (proven.ima_fault, proven.is_whole) = (Some(cause), true);
        }
        Ok(proven)
    }

    pub fn pcr(&self, number: u8) -> Result<Measurement, String> {
        self.pcrs.get(&number).copied().ok_or_else(|| format!("PCR {number} is not in the quote"))
    }

    /// The UEFI log's events for a PCR, if they lead to its quoted value.
    pub fn check_replay(
        &self,
        number: u8,
    ) -> Result<impl Iterator<Item = &uefi::Event<'a>>, String> {
        let (log, replayed) = self.uefi.as_ref()?;
        let (quoted, replayed) = (
            self.pcr(number)?,
            replayed.get(&number).copied().unwrap_or(Measurement::zero(self.bank)),
        );
        if quoted != replayed {
            return Err(format!(
                "PCR {number} is {quoted}, but the UEFI log replays to {replayed}"
            ));
        }
        Ok(log.events.iter().filter(move |event| event.pcr == number))
    }

    /// The log may run on past the quote; the rest is left for the next. If it stops short with
    /// a full portion, a later quote vouches for this portion too, or else fails.
    fn follow_ima(&mut self, log: &'a str, portion: usize) -> Result<(), String> {
        let quoted = self.pcr(ima::PCR)?;
        if self.ima.entries > 0
            && (self.ima.boot, self.ima.value.bank) != (Some(self.boot), self.bank)
        {
            (self.ima, self.is_whole) = (ImaProgress::default(), false);
            return Ok(());
        }
        if quoted.is_zero() {
            return Err("PCR 10 is zero: IMA measures nothing".into());
        }
        self.ima.boot = Some(self.boot);
        if self.ima.entries == 0 {
            self.ima.value = Measurement::zero(self.bank);
        }
        let is_full = log.len() >= ima::PORTION_BYTES
            || !log.is_empty() && ima::count_line_feeds(log) + 1 >= portion;
        let mut entries = ima::Entries::new(log, self.bank, is_full);
        while self.ima.value != quoted {
            let Some(entry) = entries.next() else {
                self.is_whole = false;
                let replayed = self.ima.value;
                let differs =
                    || format!("PCR 10 is {quoted}, but the IMA log replays to {replayed}");
                return if is_full { Ok(()) } else { Err(differs()) };
            };
            let entry = entry
                .map_err(|error| format!("line {} of the log: {error}", self.ima.entries + 1))?;
            self.ima.entries += entry.lines as u64;
            self.ima.value = self.ima.value.extended(entry.measurement);
            self.ima_entries.push(entry);
        }
        Ok(())
    }
}
