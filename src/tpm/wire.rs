//! Reading and writing fields. The TPM is big-endian; firmware and tpm2-tools are not.

use super::TpmError;

pub(super) struct Reader<'a> {
    /// What errors call the input.
    what: &'static str,
    rest: &'a [u8],
}

impl<'a> Reader<'a> {
    pub fn new(what: &'static str, input: &'a [u8]) -> Self {
        Self { what, rest: input }
    }

    pub fn fault(&self, cause: impl ToString) -> TpmError {
        TpmError::malformed(self.what, cause)
    }

    pub fn rest(&self) -> &'a [u8] {
        self.rest
    }

    pub fn bytes(&mut self, len: usize) -> Result<&'a [u8], TpmError> {
        let (taken, rest) =
            self.rest.split_at_checked(len).ok_or_else(|| self.fault("it is cut short"))?;
        self.rest = rest;
        Ok(taken)
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], TpmError> {
        self.bytes(N)?.try_into().map_err(|error| self.fault(error))
    }

    pub fn u8(&mut self) -> Result<u8, TpmError> {
        self.array().map(u8::from_be_bytes)
    }

    pub fn u16(&mut self) -> Result<u16, TpmError> {
        self.array().map(u16::from_be_bytes)
    }

    pub fn u32(&mut self) -> Result<u32, TpmError> {
        self.array().map(u32::from_be_bytes)
    }

    pub fn u16_le(&mut self) -> Result<u16, TpmError> {
        self.array().map(u16::from_le_bytes)
    }

    pub fn u32_le(&mut self) -> Result<u32, TpmError> {
        self.array().map(u32::from_le_bytes)
    }

    /// A TPM2B: a 16-bit size, then that many bytes.
    pub fn sized(&mut self) -> Result<&'a [u8], TpmError> {
        let len = self.u16()?;
        self.bytes(len.into())
    }

    pub fn finish(&self) -> Result<(), TpmError> {
        if self.rest.is_empty() { Ok(()) } else { Err(self.fault("bytes follow its end")) }
    }
}

/// A TPM2B. Whatever is written here was read from one, or is a key or a digest, so it fits.
pub(super) fn sized(bytes: &[u8]) -> Vec<u8> {
    [&u16::try_from(bytes.len()).unwrap_or(u16::MAX).to_be_bytes(), bytes].concat()
}
