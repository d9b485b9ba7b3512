//! Sending a TPM one command and reading its reply. TPM 2.0 Part 3 defines them.

use std::io::{Read, Write};
use std::time::Duration;

use super::TpmError;
use super::wire::Reader;
use crate::base::secret::Secret;

const HEADER: usize = 10;
/// The most that Linux's driver passes on.
const MAX_REPLY: usize = 4096;
/// TPM_RC_YIELDED, TPM_RC_TESTING and TPM_RC_RETRY.
const NOT_NOW: [u32; 3] = [0x908, 0x90A, 0x922];
const ATTEMPTS: u32 = 8;

/// The session that stands for an empty password.
pub(super) const PASSWORD: u32 = 0x4000_0009;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Code {
    CreatePrimary = 0x131,
    ActivateCredential = 0x147,
    Certify = 0x148,
    NvRead = 0x14E,
    PolicySecret = 0x151,
    Quote = 0x158,
    ContextLoad = 0x161,
    ContextSave = 0x162,
    FlushContext = 0x165,
    NvReadPublic = 0x169,
    ReadPublic = 0x173,
    StartAuthSession = 0x176,
    PcrRead = 0x17E,
}

pub(super) struct Reply {
    /// Of what the command made or loaded; otherwise zero.
    pub handle: u32,
    /// They may hold an activated secret.
    parameters: Secret,
}

impl Reply {
    pub fn fields(&self) -> Reader<'_> {
        Reader::new("reply from the TPM", self.parameters.expose())
    }
}

/// `sessions` authorise the first of `handles`, one each.
pub(super) fn call(
    device: &mut (impl Read + Write),
    code: Code,
    handles: &[u32],
    sessions: &[u32],
    parameters: &[&[u8]],
) -> Result<Reply, TpmError> {
    let mut body: Vec<_> = handles.iter().flat_map(|handle| handle.to_be_bytes()).collect();
    if !sessions.is_empty() {
        body.extend((9 * sessions.len() as u32).to_be_bytes());
        for session in sessions {
            // No nonce, keep the session open, no MAC.
            body.extend(session.to_be_bytes().into_iter().chain([0, 0, 1, 0, 0]));
        }
    }
    body.extend(parameters.concat());
    let tag = [0x80, if sessions.is_empty() { 1 } else { 2 }];
    let size = (HEADER + body.len()) as u32;
    let command = [&tag[..], &size.to_be_bytes(), &(code as u32).to_be_bytes(), &body].concat();

    let mut attempt = 1;
    loop {
        device.write_all(&command).map_err(TpmError::Device)?;
        match parse_reply(code, receive(device)?.expose()) {
            Err(TpmError::Refused { code, .. })
                if NOT_NOW.contains(&code) && attempt < ATTEMPTS =>
            {
                std::thread::sleep(Duration::from_millis(10 << attempt));
                attempt += 1;
            }
            outcome => return outcome,
        }
    }
}

/// The driver wants a reply read in one piece. A socket may give it in several.
fn receive(device: &mut impl Read) -> Result<Secret, TpmError> {
    let (mut reply, mut filled) = (Secret::zeroed(MAX_REPLY), 0);
    loop {
        let room = reply.expose_mut().get_mut(filled..).unwrap_or_default();
        match device.read(room).map_err(TpmError::Device)? {
            0 => return Err(TpmError::malformed("reply from the TPM", "it is cut short")),
            count => filled += count,
        }
        let mut header = Reader::new("reply from the TPM", reply.expose());
        let (_tag, size) = (header.u16()?, header.u32()?);
        if filled >= HEADER.max(size as usize) {
            reply.truncate(filled);
            return Ok(reply);
        }
    }
}

pub(super) fn parse_reply(command: Code, reply: &[u8]) -> Result<Reply, TpmError> {
    let mut fields = Reader::new("reply from the TPM", reply);
    let (tag, _size, code) = (fields.u16()?, fields.u32()?, fields.u32()?);
    if code != 0 {
        return Err(TpmError::Refused { command: format!("{command:?}"), code });
    }
    let handle = match command {
        Code::CreatePrimary | Code::ContextLoad | Code::StartAuthSession => fields.u32()?,
        _ => 0,
    };
    let len = if tag == 0x8002 { fields.u32()? as usize } else { fields.rest().len() };
    Ok(Reply { handle, parameters: fields.bytes(len)?.into() })
}
