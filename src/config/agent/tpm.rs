//! The lines of the agent's config that are for `--tpm`. `docs/reference/attestation.md` is the reference.

use std::path::PathBuf;

use super::values::{server, utf8};
use crate::config::line::Line;
use crate::tpm::EndorsementKind;

#[derive(Clone, Debug)]
pub struct TpmConfig {
    pub device: PathBuf,
    pub id: Option<String>,
    pub endorsement: EndorsementKind,
    pub iak: Option<DeviceKey>,
    pub idevid: Option<DeviceKey>,
    /// With its key.
    pub client_certificate: Option<(PathBuf, PathBuf)>,
    /// Keylime's has a port of its own.
    pub registrar: Option<(String, u16)>,
    pub uefi_log: PathBuf,
    pub ima_log: PathBuf,
}

/// A persistent key that the device's maker has certified.
#[derive(Clone, Debug)]
pub struct DeviceKey {
    pub handle: u32,
    pub certificate: PathBuf,
}

impl Default for TpmConfig {
    fn default() -> Self {
        Self {
            device: "/dev/tpmrm0".into(),
            id: None,
            endorsement: EndorsementKind::Rsa,
            iak: None,
            idevid: None,
            client_certificate: None,
            registrar: None,
            uefi_log: "/sys/kernel/security/tpm0/binary_bios_measurements".into(),
            ima_log: "/sys/kernel/security/ima/ascii_runtime_measurements".into(),
        }
    }
}

impl TpmConfig {
    pub(super) fn apply(&mut self, line: &Line<'_>) -> Result<(), String> {
        match line.directive.as_bytes() {
            b"tpm_device" => self.device = line.path()?,
            b"tpm_id" => self.id = Some(utf8(line.value()?)?),
            b"tpm_ek" => {
                self.endorsement =
                    line.choice(&[("rsa", EndorsementKind::Rsa), ("ecc", EndorsementKind::Ecc)])?
            }
            b"tpm_iak" => self.iak = Some(device_key(line)?),
            b"tpm_idevid" => self.idevid = Some(device_key(line)?),
            b"tpm_client_cert" => {
                let [certificate, key] = line.values() else {
                    return Err("tpm_client_cert takes a certificate's file and its key's".into());
                };
                self.client_certificate = Some((line.resolve(certificate)?, line.resolve(key)?));
            }
            b"tpm_registrar" => self.registrar = Some(server(&utf8(line.value()?)?)?),
            b"tpm_uefi_log" => self.uefi_log = line.path()?,
            b"tpm_ima_log" => self.ima_log = line.path()?,
            _ => {
                return Err("the directives for a TPM are tpm_device, tpm_id, tpm_ek, tpm_iak, tpm_idevid, tpm_client_cert, tpm_registrar, tpm_uefi_log and tpm_ima_log".into());
            }
        }
        Ok(())
    }
}

fn device_key(line: &Line<'_>) -> Result<DeviceKey, String> {
    const USAGE: &str = "give the key's handle, such as 0x81020000, and its certificate's file";
    let [handle, certificate] = line.values() else { return Err(USAGE.into()) };
    let handle =
        utf8(handle)?.strip_prefix("0x").and_then(|digits| u32::from_str_radix(digits, 16).ok());
    Ok(DeviceKey { handle: handle.ok_or(USAGE)?, certificate: line.resolve(certificate)? })
}
