//! What a host asks of its TPM: its keys and certificates, activation, proofs and quotes.
//!
//! Nothing is made persistent, and nothing stays loaded between operations. The attestation
//! key is a primary key, so the TPM derives the same one each time and no file has to keep it.

use std::io::{Read, Write};

use super::command::{Code, PASSWORD, Reply, call};
use super::endorsement::{EndorsementKind, FIXED, USER_WITH_AUTH, template};
use super::pcrs::{self, Selection};
use super::public::{self, alg};
use super::wire::sized;
use super::{Attest, Hash, Pcrs, Public, TpmError, credential};
use crate::base::secret::Secret;
use crate::pki::der_values;

const NULL: u32 = 0x4000_0007;
const ENDORSEMENT: u32 = 0x4000_000B;
/// A power cut then cannot count as a wrong password, and lock the key out.
const NO_DICTIONARY_ATTACKS: u32 = 1 << 10;
/// Where a maker may put the CAs above the endorsement key's certificate, end to end.
const CHAIN_INDICES: std::ops::RangeInclusive<u32> = 0x01C0_0100..=0x01C0_0107;
/// Every TPM reads at least this much at once.
const NV_CHUNK: usize = 512;
/// IMA may extend a PCR between its reading and the quote.
const QUOTE_ATTEMPTS: usize = 8;

/// A key as the TPM can have it again.
pub struct Key {
    pub public: Public,
    origin: Origin,
}

enum Origin {
    Persistent(u32),
    /// Loading the saved context is quick, and works until the next boot.
    Primary {
        template: Vec<u8>,
        context: Vec<u8>,
    },
}

/// A TPMS_ATTEST and a TPMT_SIGNATURE.
pub struct Statement {
    pub message: Vec<u8>,
    pub signature: Vec<u8>,
}

pub struct Chip<D: Read + Write> {
    device: D,
    /// Flushed on drop. Without Linux's resource manager they would fill the TPM's few slots.
    loaded: Vec<u32>,
}

impl<D: Read + Write> Chip<D> {
    pub fn new(device: D) -> Self {
        Self { device, loaded: Vec::new() }
    }

    /// The key, and in DER whatever certificates the maker left for it, its own first.
    pub fn endorsement_key(
        &mut self,
        kind: EndorsementKind,
    ) -> Result<(Key, Vec<Vec<u8>>), TpmError> {
        let mut places = Vec::new();
        for place in kind.places() {
            let key = self.persistent_key(place.handle)?;
            let key = key.filter(|key| key.public.check_endorses().is_ok());
            places.push((place, key, self.read_nv(place.index)?.unwrap_or_default()));
        }
        // A host's id rests on this choice, so it must stay the same from release to release.
        let best = places.into_iter().min_by_key(|(place, key, stored)| {
            let is_ready = key.is_some() && place.is_often_persistent();
            (der_values(stored).next().is_none(), !is_ready)
        });
        let none = || TpmError::malformed("endorsement key", "it has no known place");
        let (place, key, stored) = best.ok_or_else(none)?;
        let certificates = self.certificates(&stored)?;
        Ok((key.map_or_else(|| self.primary(place.template()), Ok)?, certificates))
    }

    /// RSA, since Keylime's verifier takes nothing else from an agent that pushes.
    pub fn attestation_key(&mut self) -> Result<Key, TpmError> {
        let attributes = FIXED | public::SIGN.0 | USER_WITH_AUTH | NO_DICTIONARY_ATTACKS;
        let parameters = [alg::NULL, alg::RSASSA, Hash::Sha256 as u16, 2048, 0, 0];
        self.primary(template(
            alg::RSA,
            Hash::Sha256,
            attributes,
            &[],
            &parameters,
            &[b"procura agent"],
        ))
    }

    pub fn persistent_key(&mut self, handle: u32) -> Result<Option<Key>, TpmError> {
        let Some(reply) = if_present(self.call(Code::ReadPublic, &[handle], &[], &[]))? else {
            return Ok(None);
        };
        let public = Public::parse(&sized(reply.fields().sized()?))?;
        Ok(Some(Key { public, origin: Origin::Persistent(handle) }))
    }

    /// The secret in a credential file.
    pub fn activate(
        &mut self,
        key: &mut Key,
        endorsement: &mut Key,
        file: &[u8],
    ) -> Result<Secret, TpmError> {
        let parts = file.strip_prefix(&credential::HEADER);
        let parts = parts.ok_or_else(|| TpmError::malformed("credential", "it has no header"))?;
        let handles = [self.load(key)?, self.load(endorsement)?];
        let session = match endorsement.public.attributes & USER_WITH_AUTH {
            0 => self.endorsement_session()?,
            _ => PASSWORD,
        };
        let reply =
            self.call(Code::ActivateCredential, &handles, &[PASSWORD, session], &[parts])?;
        Ok(reply.fields().sized()?.into())
    }

    /// `signer` vouches that the TPM holds `key`. With no `signer`, the key itself does.
    pub fn certify(
        &mut self,
        key: &mut Key,
        signer: Option<&mut Key>,
        nonce: &[u8],
    ) -> Result<Statement, TpmError> {
        let key = self.load(key)?;
        let signer = signer.map_or(Ok(key), |signer| self.load(signer))?;
        let parameters = [&sized(nonce)[..], &alg::NULL.to_be_bytes()];
        statement(&self.call(Code::Certify, &[key, signer], &[PASSWORD; 2], &parameters)?)
    }

    /// The quote, and its values as Keylime wants them.
    pub fn quote(
        &mut self,
        key: &mut Key,
        (bank, numbers): (Hash, &[u8]),
        nonce: &[u8],
    ) -> Result<(Statement, Vec<u8>), TpmError> {
        let handle = self.load(key)?;
        let parameters =
            [&sized(nonce)[..], &alg::NULL.to_be_bytes(), &pcrs::select(bank, numbers)];
        for _ in 0..QUOTE_ATTEMPTS {
            let dump = pcrs::dump(bank, &self.read_pcrs(bank, numbers)?);
            let quote = statement(&self.call(Code::Quote, &[handle], &[PASSWORD], &parameters)?)?;
            let signed = Attest::parse(&quote.message)?.verify(&quote.signature, &key.public)?;
            if signed.pcrs(&dump, bank).is_ok() {
                return Ok((quote, dump));
            }
        }
        Err(TpmError::OtherPcrs)
    }

    /// Those that firmware has turned on.
    pub fn banks(&mut self) -> Vec<Hash> {
        Hash::ALL.into_iter().filter(|&bank| self.read_pcrs(bank, &[0]).is_ok()).collect()
    }

    /// The TPM gives at most eight at once, and says which.
    fn read_pcrs(&mut self, bank: Hash, numbers: &[u8]) -> Result<Pcrs, TpmError> {
        let (mut wanted, mut pcrs) = (numbers.to_vec(), Pcrs::new());
        while !wanted.is_empty() {
            let reply = self.call(Code::PcrRead, &[], &[], &[&pcrs::select(bank, &wanted)])?;
            let mut fields = reply.fields();
            let (_updates, given) = (fields.u32()?, Selection::read(&mut fields)?);
            let values =
                (0..fields.u32()?).map(|_| fields.sized()).collect::<Result<Vec<_>, _>>()?;
            pcrs.extend(given.label(&values, bank).unwrap_or_default());
            let before = wanted.len();
            wanted.retain(|number| !pcrs.contains_key(number));
            if wanted.len() == before {
                return Err(fields.fault(format!("it lacks some PCRs in the {bank} bank")));
            }
        }
        Ok(pcrs)
    }

    fn certificates(&mut self, stored: &[u8]) -> Result<Vec<Vec<u8>>, TpmError> {
        let Some(own) = der_values(stored).next() else {
            return Ok(Vec::new());
        };
        let mut chain = Vec::new();
        for index in CHAIN_INDICES {
            chain.extend(self.read_nv(index)?.unwrap_or_default());
        }
        Ok([own].into_iter().chain(der_values(&chain)).map(Vec::from).collect())
    }

    fn read_nv(&mut self, index: u32) -> Result<Option<Vec<u8>>, TpmError> {
        let Some(reply) = if_present(self.call(Code::NvReadPublic, &[index], &[], &[]))? else {
            return Ok(None);
        };
        let mut fields = reply.fields();
        let (_size_to_attributes, _policy) = (fields.bytes(12)?, fields.sized()?);
        let (size, mut data) = (fields.u16()?, Vec::new());
        for offset in (0..size).step_by(NV_CHUNK) {
            let range = [(size - offset).min(NV_CHUNK as u16), offset].map(u16::to_be_bytes);
            let reply =
                self.call(Code::NvRead, &[index; 2], &[PASSWORD], &[range.as_flattened()])?;
            data.extend(reply.fields().sized()?);
        }
        Ok(Some(data))
    }

    fn primary(&mut self, template: Vec<u8>) -> Result<Key, TpmError> {
        // No password and no data; then, after the template, no creation data and no PCRs.
        let parameters = [&sized(&[0; 4])[..], &sized(&template), &[0; 6]];
        let made = self.call(Code::CreatePrimary, &[ENDORSEMENT], &[PASSWORD], &parameters)?;
        let public = Public::parse(&sized(made.fields().sized()?))?;
        let context =
            self.call(Code::ContextSave, &[made.handle], &[], &[])?.fields().rest().into();
        self.flush(made.handle);
        Ok(Key { public, origin: Origin::Primary { template, context } })
    }

    fn load(&mut self, key: &mut Key) -> Result<u32, TpmError> {
        let mut is_new = false;
        loop {
            let (template, context) = match &key.origin {
                Origin::Persistent(handle) => return Ok(*handle),
                Origin::Primary { template, context } => (template, context),
            };
            match self.call(Code::ContextLoad, &[], &[], &[context]) {
                Err(TpmError::Refused { .. }) if !is_new => {
                    *key = self.primary(template.clone())?
                }
                loaded => return Ok(loaded?.handle),
            }
            is_new = true;
        }
    }

    fn endorsement_session(&mut self) -> Result<u32, TpmError> {
        // No salt; a policy session; no cipher; SHA-256. No MAC is made, so the nonce may be fixed.
        let parameters = [&sized(&[0; 16])[..], &[0, 0, 1, 0, 0x10, 0, 0x0B]];
        let session = self.call(Code::StartAuthSession, &[NULL; 2], &[], &parameters)?.handle;
        self.call(Code::PolicySecret, &[ENDORSEMENT, session], &[PASSWORD], &[&[0; 10]])?;
        Ok(session)
    }

    fn call(
        &mut self,
        code: Code,
        handles: &[u32],
        sessions: &[u32],
        parameters: &[&[u8]],
    ) -> Result<Reply, TpmError> {
        let reply = call(&mut self.device, code, handles, sessions, parameters)?;
        self.loaded.extend(Some(reply.handle).filter(|&handle| handle != 0));
        Ok(reply)
    }

    fn flush(&mut self, handle: u32) {
        self.loaded.retain(|&loaded| loaded != handle);
        // If the TPM has gone, so has what it held.
        let _ = self.call(Code::FlushContext, &[], &[], &[&handle.to_be_bytes()]);
    }
}

impl<D: Read + Write> Drop for Chip<D> {
    fn drop(&mut self) {
        while let Some(&handle) = self.loaded.last() {
            self.flush(handle);
        }
    }
}

fn statement(reply: &Reply) -> Result<Statement, TpmError> {
    let mut fields = reply.fields();
    Ok(Statement { message: fields.sized()?.into(), signature: fields.rest().into() })
}

/// `None` for TPM_RC_HANDLE, of the first handle.
fn if_present(outcome: Result<Reply, TpmError>) -> Result<Option<Reply>, TpmError> {
    match outcome {
        Err(TpmError::Refused { code: 0x18B, .. }) => Ok(None),
        other => other.map(Some),
    }
}
