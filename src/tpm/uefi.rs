//! The firmware's event log, in the crypto-agile form of the TCG's PC Client profile.
//!
//! A quote vouches only for the digests and their order. An event's type and data are
//! the host's word, so nothing is decided by them.

use std::iter::repeat_n;

use super::wire::Reader;
use super::{Hash, Measurement, PCR_COUNT, Pcrs, TpmError};

const WHAT: &str = "UEFI log";
const MAX_BANKS: u32 = 16;

const NO_ACTION: u32 = 3;
const SEPARATOR: u32 = 4;
const ACTION: u32 = 5;
const VARIABLE_CONFIG: u32 = 0x8000_0001;
const APPLICATION: u32 = 0x8000_0003;
const EFI_ACTION: u32 = 0x8000_0007;
const HCRTM: u32 = 0x8000_0010;
/// Where the TPM is started from when hardware measures the firmware.
const HCRTM_LOCALITY: u8 = 4;

pub const SECURE_BOOT_PCR: u8 = 7;
/// EFI_GLOBAL_VARIABLE, as firmware lays a GUID out.
const GLOBAL_VARIABLE: [u8; 16] = 0x61df_e48b_ca93_d211_aa0d_00e0_9803_2b8c_u128.to_be_bytes();

pub struct Log<'a> {
    pub events: Vec<Event<'a>>,
    /// Where the TPM was started from. It is the last byte of PCR 0's first value.
    locality: Option<u8>,
    bank: Hash,
}

/// Something that was extended into a PCR.
pub struct Event<'a> {
    /// As `tpm2_eventlog` counts.
    pub number: usize,
    pub pcr: u8,
    pub digest: Measurement,
    kind: u32,
    data: &'a [u8],
}

impl<'a> Log<'a> {
    pub fn parse(input: &'a [u8], bank: Hash) -> Result<Self, TpmError> {
        let (mut fields, padding) = (Reader::new(WHAT, input), padding(input));
        let Some(sizes) = read_header(&mut fields)? else {
            while fields.rest().len() > padding {
                read_sha1_event(&mut fields)?;
            }
            return Err(TpmError::LogLacksBank(
                bank,
                ": it is in the SHA-1 format, which proves nothing",
            ));
        };
        if !sizes.iter().any(|(listed, _)| *listed == bank as u16) {
            return Err(TpmError::LogLacksBank(bank, ""));
        }
        let (mut log, mut number) = (Self { events: Vec::new(), locality: None, bank }, 0);
        while fields.rest().len() > padding {
            number += 1;
            let (pcr, kind) = (fields.u32_le()?, fields.u32_le()?);
            let digest = read_digests(&mut fields, &sizes, bank)?;
            let len = fields.u32_le()?;
            let data = fields.bytes(len as usize)?;
            let fault = |cause| TpmError::malformed(WHAT, format!("event {number} {cause}"));
            if kind == NO_ACTION {
                if let Some(&[locality]) = data.strip_prefix(b"StartupLocality\0") {
                    log.locality = Some(locality);
                }
                continue;
            }
            if (pcr, kind) == (0, HCRTM) {
                log.locality.get_or_insert(HCRTM_LOCALITY);
            }
            let pcr = u8::try_from(pcr).ok().filter(|&pcr| pcr < PCR_COUNT);
            let pcr = pcr.ok_or_else(|| fault("names no PCR"))?;
            let digest = digest.ok_or_else(|| fault("has no digest for the bank"))?;
            if matches!(kind, SEPARATOR | ACTION | EFI_ACTION | VARIABLE_CONFIG)
                && Measurement::of(bank, data) != digest
            {
                return Err(fault("does not hash to its digest"));
            }
            log.events.push(Event { number, pcr, digest, kind, data });
        }
        Ok(log)
    }

    /// The value of each PCR that has an event.
    pub fn replay(&self) -> Pcrs {
        let mut pcrs = Pcrs::new();
        for event in &self.events {
            let value = pcrs.entry(event.pcr).or_insert_with(|| {
                let last = self.locality.filter(|_| event.pcr == 0);
                Measurement::filled(self.bank, repeat_n(0, self.bank.size() - 1).chain(last))
            });
            *value = value.extended(event.digest);
        }
        pcrs
    }

    /// Only what comes before the separator counts: a running system can extend anything after it.
    pub fn shows_secure_boot(&self) -> bool {
        let name: Vec<_> = "SecureBoot".encode_utf16().flat_map(u16::to_le_bytes).collect();
        let lengths = [10_u64.to_le_bytes(), 1_u64.to_le_bytes()];
        let is_on = Measurement::of(
            self.bank,
            &[&GLOBAL_VARIABLE, lengths.as_flattened(), &name, &[1]].concat(),
        );
        let separators =
            [0, 1, u32::MAX].map(|value| Measurement::of(self.bank, &value.to_le_bytes()));
        let in_pcr = self.events.iter().filter(|event| event.pcr == SECURE_BOOT_PCR);
        let digests: Vec<_> = in_pcr.map(|event| event.digest).collect();
        let end = digests.iter().position(|digest| separators.contains(digest));
        digests.iter().take(end.unwrap_or(0)).any(|digest| *digest == is_on)
    }
}

impl Event<'_> {
    /// A hint for the operator, in printable ASCII.
    pub fn describe(&self) -> String {
        // A variable's name and a program's path follow 32 bytes of numbers, and are UTF-16.
        let text = match self.kind {
            0x8000_0001..=APPLICATION => self.data.get(32..).unwrap_or_default(),
            _ => self.data,
        };
        let bytes: Vec<_> = text.iter().take(1024).copied().filter(|&byte| byte != 0).collect();
        let runs = bytes.split(|byte| !(b' '..=b'~').contains(byte));
        match runs.max_by_key(|run| run.len()).filter(|run| run.len() >= 8) {
            Some(run) => run.iter().take(100).map(|&byte| char::from(byte)).collect(),
            None => format!("type {:#x}", self.kind),
        }
    }
}

/// A log that is copied from firmware's memory runs on to the end of its area.
fn padding(log: &[u8]) -> usize {
    let run = |filler| log.iter().rev().take_while(|&&byte| byte == filler).count();
    run(0).max(run(0xFF))
}

/// Its type and its data.
fn read_sha1_event<'a>(fields: &mut Reader<'a>) -> Result<(u32, &'a [u8]), TpmError> {
    let (_pcr, kind, _digest) = (fields.u32_le()?, fields.u32_le()?, fields.bytes(20)?);
    let len = fields.u32_le()?;
    Ok((kind, fields.bytes(len as usize)?))
}

/// The first event has the old layout, and lists each bank with the size of its digests.
/// `None` if the whole log has that layout.
fn read_header(fields: &mut Reader<'_>) -> Result<Option<Vec<(u16, u16)>>, TpmError> {
    let (kind, data) = read_sha1_event(fields)?;
    let mut header = Reader::new(WHAT, data);
    if kind != NO_ACTION || !header.bytes(16).is_ok_and(|mark| mark == b"Spec ID Event03\0") {
        return Ok(None);
    }
    let _class_and_version = header.bytes(8)?;
    match header.u32_le()? {
        count @ ..=MAX_BANKS => {
            (0..count).map(|_| Ok(Some((header.u16_le()?, header.u16_le()?)))).collect()
        }
        _ => Err(fields.fault("it lists more banks than a TPM has")),
    }
}

fn read_digests(
    fields: &mut Reader<'_>,
    sizes: &[(u16, u16)],
    judged: Hash,
) -> Result<Option<Measurement>, TpmError> {
    let mut wanted = None;
    for _ in 0..fields.u32_le()? {
        let bank = fields.u16_le()?;
        let (_, size) = sizes
            .iter()
            .find(|(listed, _)| *listed == bank)
            .ok_or_else(|| fields.fault("an event has a digest that the header does not list"))?;
        let digest = fields.bytes((*size).into())?;
        if bank == judged as u16 {
            wanted = Measurement::from_bytes(digest).filter(|digest| digest.bank == judged);
        }
    }
    Ok(wanted)
}
