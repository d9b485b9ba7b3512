//! Sets of PCRs, and the form in which Keylime's agents send their values.
//!
//! That form is what `tpm2_quote -o` writes: the C structures, little-endian, padding and all.

use std::collections::BTreeMap;

use super::wire::Reader;
use super::{Hash, Measurement, TpmError};

/// As many as a PC's TPM has.
pub const PCR_COUNT: u8 = 24;

const MAX_BANKS: usize = 16;
const BANK_BYTES: usize = 8;
const VALUES_IN_A_LIST: usize = 8;
const VALUE_BYTES: usize = 64;
const SHA1: u16 = 0x04;

/// Values in one bank.
pub type Pcrs = BTreeMap<u8, Measurement>;

/// A TPML_PCR_SELECTION, as the bank and number of each PCR, in the order of their values.
pub(super) struct Selection(Vec<(u16, u8)>);

impl Selection {
    pub fn read(fields: &mut Reader<'_>) -> Result<Self, TpmError> {
        let (count, mut chosen) = (fields.u32()?, Vec::new());
        for place in 0..count as usize {
            let (bank, size) = (fields.u16()?, fields.u8()?);
            if place == MAX_BANKS || size > 4 {
                return Err(fields.fault("it selects more PCRs than a TPM has"));
            }
            for (byte, bits) in (0..).zip(fields.bytes(size.into())?) {
                let set = (0..8).filter(|bit| bits >> bit & 1 == 1);
                chosen.extend(set.map(|bit| (bank, byte * 8 + bit)));
            }
        }
        Ok(Self(chosen))
    }

    /// The TPM hashes the values end to end, so each must have its bank's size: otherwise
    /// the same bytes could be cut into other values.
    pub fn label(&self, values: &[&[u8]], wanted: Hash) -> Option<Pcrs> {
        let mut pcrs = Pcrs::new();
        for (&(bank, number), &value) in self.0.iter().zip(values) {
            let size = if bank == SHA1 { 20 } else { Hash::from_id(bank)?.size() };
            if value.len() != size {
                return None;
            }
            if bank == wanted as u16 {
                pcrs.insert(number, Measurement::from_bytes(value)?);
            }
        }
        (values.len() == self.0.len()).then_some(pcrs)
    }
}

pub(super) fn values_in_dump(dump: &[u8]) -> Result<Vec<&[u8]>, TpmError> {
    let mut fields = Reader::new("list of PCR values", dump);
    let _selection = fields.bytes(4 + MAX_BANKS * BANK_BYTES)?;
    let mut values = Vec::new();
    for _ in 0..fields.u32_le()? {
        let count = fields.u32_le()? as usize;
        for place in 0..VALUES_IN_A_LIST {
            let (size, slot) = (fields.u16_le()?, fields.bytes(VALUE_BYTES)?);
            if place < count {
                let value = slot.get(..size.into());
                values.push(value.ok_or_else(|| fields.fault("a value overflows its place"))?);
            }
        }
    }
    fields.finish().map(|()| values)
}

fn bitmap(numbers: impl IntoIterator<Item = u8>) -> [u8; 3] {
    let known = numbers.into_iter().filter(|&number| number < PCR_COUNT);
    let [low, middle, high, _] = known.fold(0_u32, |bits, number| bits | 1 << number).to_le_bytes();
    [low, middle, high]
}

/// A TPML_PCR_SELECTION in one bank.
pub(super) fn select(bank: Hash, numbers: &[u8]) -> Vec<u8> {
    [&[0, 0, 0, 1, 0, bank as u8, 3][..], &bitmap(numbers.iter().copied())].concat()
}

pub(super) fn dump(bank: Hash, pcrs: &Pcrs) -> Vec<u8> {
    let mut out = [&[1, 0, 0, 0, bank as u8, 0, 3][..], &bitmap(pcrs.keys().copied())].concat();
    out.resize(4 + MAX_BANKS * BANK_BYTES, 0);
    let values: Vec<_> = pcrs.values().collect();
    out.extend((values.len().div_ceil(VALUES_IN_A_LIST) as u32).to_le_bytes());
    for list in values.chunks(VALUES_IN_A_LIST) {
        out.extend((list.len() as u32).to_le_bytes());
        let end = out.len() + VALUES_IN_A_LIST * (2 + VALUE_BYTES);
        for value in list {
            out.extend((bank.size() as u16).to_le_bytes());
            out.extend(value.as_bytes().iter().chain(&[0; VALUE_BYTES]).take(VALUE_BYTES));
        }
        out.resize(end, 0);
    }
    out
}
