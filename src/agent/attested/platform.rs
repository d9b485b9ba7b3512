//! What an attested host has to show: its TPM's keys and quotes, and the kernel's logs.
//!
//! The TPM is opened for each operation, so others can use it between them, and it may restart.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;

use crate::agent::AgentError;
use crate::base::files::{self, AtPath, FileError};
use crate::base::secret::Secret;
use crate::config::{DeviceKey, TpmConfig};
use crate::doors::attested::{Bytes, NodeId, TpmIdentity};
use crate::pki::{Chain, pem};
use crate::tpm::{Chip, Digest, Hash, Key, Statement, ima, uefi};

/// A slow TPM takes a minute to derive an RSA key.
const TPM_TIME: Duration = Duration::from_secs(180);

trait Device: Read + Write {}

impl<D: Read + Write> Device for D {}

pub(super) struct Platform {
    config: TpmConfig,
    pub id: NodeId,
    pub identity: TpmIdentity,
    /// Those that are worth quoting.
    pub banks: Vec<Hash>,
    endorsement: Key,
    key: Key,
}

impl Platform {
    pub fn open(config: &TpmConfig) -> Result<Self, AgentError> {
        let mut chip = chip(&config.device)?;
        let (endorsement, certificates) = chip.endorsement_key(config.endorsement)?;
        let mut key = chip.attestation_key()?;
        let mut device_key = |wanted: &Option<DeviceKey>| {
            wanted.as_ref().map(|wanted| read_device_key(&mut chip, wanted)).transpose()
        };
        let (mut iak, idevid) = (device_key(&config.iak)?, device_key(&config.idevid)?);

        let serial = iak.as_ref().and_then(|(_, chain)| chain.leaf().device_serial());
        let id = match (config.id.as_deref(), serial) {
            (None, Some(serial)) => serial,
            (None | Some("hash_ek"), _) => endorsement.public.keylime_hash()?.to_string(),
            (Some("hostname"), _) => {
                nix::unistd::gethostname().unwrap_or_default().to_string_lossy().into()
            }
            (Some("dmidecode"), _) => first_line("/sys/class/dmi/id/product_uuid")?,
            (Some(given), _) => given.into(),
        };
        let id: NodeId =
            id.parse().map_err(|cause| AgentError::Setup(format!("{id:?}: {cause}")))?;

        let Digest(nonce) = Digest::of(id.as_ref());
        let binding = iak.as_mut().map(|(iak, _)| chip.certify(&mut key, Some(iak), &nonce));
        let binding = binding.transpose()?.map(|it| (Bytes(it.message), Bytes(it.signature)));
        let (iak_attest, iak_sign) = binding.unzip();
        let shown = |pair: Option<(Key, Chain)>| {
            pair.map(|(key, chain)| (key.public, chain.to_pem())).unzip()
        };
        let ((iak_tpm, iak_cert), (idevid_tpm, idevid_cert)) = (shown(iak), shown(idevid));
        let identity = TpmIdentity {
            ek_tpm: endorsement.public.clone(),
            aik_tpm: key.public.clone(),
            ekcert: (!certificates.is_empty())
                .then(|| pem::public(pem::CERTIFICATE, certificates.iter().map(Vec::as_slice))),
            iak_tpm,
            iak_cert,
            iak_attest,
            iak_sign,
            idevid_tpm,
            idevid_cert,
        };
        // Firmware may leave a bank turned on and yet measure nothing into it.
        let (mut banks, log) = (chip.banks(), fs::read(&config.uefi_log).unwrap_or_default());
        let is_logged = |bank: &Hash| uefi::Log::parse(&log, *bank).is_ok();
        if banks.iter().any(is_logged) {
            banks.retain(is_logged);
        }
        Ok(Self { config: config.clone(), id, identity, banks, endorsement, key })
    }

    pub fn activate(&mut self, credential: &[u8]) -> Result<Secret, AgentError> {
        Ok(chip(&self.config.device)?.activate(&mut self.key, &mut self.endorsement, credential)?)
    }

    pub fn prove(&mut self, nonce: &[u8]) -> Result<Statement, AgentError> {
        Ok(chip(&self.config.device)?.certify(&mut self.key, None, nonce)?)
    }

    pub fn quote(
        &mut self,
        pcrs: (Hash, &[u8]),
        nonce: &[u8],
    ) -> Result<(Statement, Vec<u8>), AgentError> {
        Ok(chip(&self.config.device)?.quote(&mut self.key, pcrs, nonce)?)
    }

    pub fn has_uefi_log(&self) -> bool {
        File::open(&self.config.uefi_log).is_ok()
    }

    pub fn uefi_log(&self) -> Result<Vec<u8>, FileError> {
        Ok(files::read(&self.config.uefi_log)?.expose().into())
    }

    pub fn ima_entries(&self) -> Option<usize> {
        Some(self.ima_lines().ok()?.map_while(Result::ok).count())
    }

    /// A portion of up to `count` entries, or with no `count` all the rest.
    pub fn ima_log(&self, offset: usize, count: Option<usize>) -> Result<String, FileError> {
        let (path, mut portion) = (&self.config.ima_log, String::new());
        for line in self.ima_lines().at(path)?.skip(offset).take(count.unwrap_or(usize::MAX)) {
            portion.extend([&*ima::as_text(&line.at(path)?), "\n"]);
            if count.is_some() && portion.len() >= ima::PORTION_BYTES {
                break;
            }
        }
        Ok(portion)
    }

    fn ima_lines(&self) -> io::Result<io::Split<BufReader<File>>> {
        Ok(BufReader::new(File::open(&self.config.ima_log)?).split(b'\n'))
    }
}

pub(super) fn boot_time() -> Option<String> {
    let stat = fs::read_to_string("/proc/stat").ok()?;
    let seconds = stat.lines().find_map(|line| line.strip_prefix("btime "))?.parse().ok()?;
    OffsetDateTime::from_unix_timestamp(seconds).ok()?.format(&Rfc3339).ok()
}

/// Anything but a device or a socket is left alone: a command would overwrite a file.
fn chip(path: &Path) -> Result<Chip<Box<dyn Device>>, FileError> {
    let kind = fs::metadata(path).at(path)?.file_type();
    if kind.is_char_device() {
        return Ok(Chip::new(Box::new(
            File::options().read(true).write(true).open(path).at(path)?,
        )));
    }
    if !kind.is_socket() {
        return Err(FileError::invalid(path, "it is neither a TPM's device nor swtpm's socket"));
    }
    let socket = UnixStream::connect(path).at(path)?;
    socket.set_read_timeout(Some(TPM_TIME)).at(path)?;
    Ok(Chip::new(Box::new(socket)))
}

fn read_device_key(
    chip: &mut Chip<Box<dyn Device>>,
    DeviceKey { handle, certificate }: &DeviceKey,
) -> Result<(Key, Chain), AgentError> {
    let absent = || AgentError::Setup(format!("the TPM has no key at {handle:#x}"));
    let key = chip.persistent_key(*handle)?.ok_or_else(absent)?;
    let chain = Chain::of_device(files::read(certificate)?.expose());
    Ok((key, chain.map_err(|error| FileError::invalid(certificate, error))?))
}

fn first_line(path: &str) -> Result<String, FileError> {
    Ok(fs::read_to_string(path).at(path.as_ref())?.trim().into())
}
