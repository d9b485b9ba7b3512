//! `procura inspect`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use serde::Serialize;

use super::identity;
use crate::base::clock::Timestamp;
use crate::base::files;
use crate::base::secret::Secret;
use crate::cli::input::prompt::Prompt;
use crate::cli::output::{json, listing};
use crate::cli::{Failure, exit_code};
use crate::net::gsi::locations::{self, CredentialFiles};
use crate::pki::keys::user_files;
use crate::pki::voms::{AttributeCertificate, VomsDir};
use crate::pki::{Certificate, Chain, PkiError, TrustStore, UserFile};

#[derive(clap::Args)]
#[command(
    after_help = "The exit status is 1 if it cannot be read, has expired, or holds a key that is not its own."
)]
pub struct Inspect {
    /// A proxy or certificate, as PEM, DER or PKCS#12 [default: $X509_USER_PROXY or /tmp/x509up_uUID]
    file: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    prompt: Prompt,
}

#[derive(Serialize)]
struct Report {
    identity: String,
    #[serde(rename = "type")]
    kind: &'static str,
    key: &'static str,
    not_after: Timestamp,
    seconds_left: u64,
    trusted: bool,
    /// Why it is not trusted.
    fault: Option<String>,
    voms: Vec<VoAttributes>,
    /// Why a server with this machine's `vomsdir` would not count them.
    voms_fault: Option<String>,
    chain: Vec<Link>,
}

#[derive(Serialize)]
struct VoAttributes {
    vo: String,
    fqans: Vec<String>,
    not_after: Timestamp,
    seconds_left: u64,
}

#[derive(Serialize)]
struct Link {
    subject: String,
    issuer: String,
    #[serde(rename = "type")]
    kind: &'static str,
    key_bits: u32,
    serial: String,
    not_before: Timestamp,
    not_after: Timestamp,
}

const MISMATCHED: &str = "does not match the certificate";

impl Inspect {
    pub fn run(self) -> Result<ExitCode, Failure> {
        let files = CredentialFiles::both_in(self.file.unwrap_or_else(locations::proxy_file));
        let (chain, key) = read(&files, self.prompt)?;
        let report = Report::new(&chain, key)?;
        let mut out = io::stdout().lock();
        if self.json {
            json::write(&mut out, &report)?
        } else {
            report.write(&mut out)?
        }
        Ok(exit_code(report.seconds_left > 0 && key != MISMATCHED))
    }
}

/// The chain, and what there is to say of its key. Only PKCS#12 needs a passphrase for that.
fn read(files: &CredentialFiles, prompt: Prompt) -> Result<(Chain, &'static str), Failure> {
    let file = files::read(&files.certificate).map_err(|error| match error.is_not_found() {
        true => format!(
            "{} does not exist. Get a proxy with procura logon, or name a file.",
            error.path.display()
        ),
        false => error.to_string(),
    })?;
    let blame = |fault| identity::blame(files, fault);
    if let Some(archive) = UserFile::from_pkcs12(file.expose()) {
        let is_locked = archive.needs_passphrase();
        let passphrase =
            if is_locked { identity::ask(files, Some(prompt))? } else { Secret::default() };
        let chain = archive.open(&passphrase).map_err(blame)?.chain().clone();
        return Ok((chain, if is_locked { "encrypted" } else { "present" }));
    }
    let certificates = user_files::certificates(file.expose()).map_err(blame)?;
    match UserFile::from_parts(certificates.clone(), file.expose())
        .and_then(|held| held.into_pem(&Secret::default()))
    {
        Ok(both) if both.is_encrypted() => Ok((both.chain().clone(), "encrypted")),
        Ok(both) => Ok((
            both.chain().clone(),
            both.open(&Secret::default()).map_or(MISMATCHED, |_| "present"),
        )),
        Err(PkiError::Missing(_)) => Ok((user_files::arrange(certificates, None)?, "absent")),
        Err(fault) => Err(blame(fault)),
    }
}

impl Report {
    fn new(chain: &Chain, key: &'static str) -> Result<Self, PkiError> {
        let now = Timestamp::now();
        let verified = match TrustStore::load(&locations::trust_directory()) {
            Ok(trust) => {
                let trust = trust.with_vomsdir(VomsDir::load(&locations::voms_directory()));
                trust.verify(chain, now).map_err(|fault| fault.to_string())
            }
            Err(error) => Err(format!("the trusted CAs cannot be read: {error}")),
        };
        let claimed = AttributeCertificate::all_for(chain).map_err(|fault| fault.to_string());
        let voms_fault = match (&verified, &claimed) {
            (Ok(verified), _) => verified.attributes().clone().err(),
            (Err(_), Ok(all)) if all.is_empty() => None,
            (Err(_), _) => Some("the chain is not trusted".into()),
        };
        let describe = |AttributeCertificate { vo, fqans, not_after, .. }| VoAttributes {
            vo,
            fqans,
            not_after,
            seconds_left: not_after.since(now).as_secs(),
        };
        let fault = verified.err();
        Ok(Self {
            identity: chain.identity().to_string(),
            kind: if chain.is_limited() { "limited proxy" } else { chain.leaf().describe_role() },
            key,
            not_after: chain.not_after(),
            seconds_left: chain.not_after().since(now).as_secs(),
            trusted: fault.is_none(),
            fault,
            voms: claimed.unwrap_or_default().into_iter().map(describe).collect(),
            voms_fault,
            chain: chain.iter().map(Link::new).collect::<Result<_, _>>()?,
        })
    }

    fn write(&self, out: &mut impl Write) -> io::Result<()> {
        writeln!(
            out,
            "identity: {}\ntype:     {}\nkey:      {}",
            self.identity, self.kind, self.key
        )?;
        let left = listing::time_left(Duration::from_secs(self.seconds_left));
        writeln!(out, "timeleft: {left}\nexpires:  {}", self.not_after)?;
        writeln!(
            out,
            "trusted:  {}",
            self.fault.as_ref().map_or("yes".into(), |fault| format!("no: {fault}"))
        )?;
        for VoAttributes { vo, fqans, seconds_left, .. } in &self.voms {
            let left = listing::time_left(Duration::from_secs(*seconds_left));
            writeln!(out, "voms:     {vo}, timeleft {left}")?;
            fqans.iter().try_for_each(|fqan| writeln!(out, "  {fqan}"))?;
        }
        self.voms_fault
            .iter()
            .try_for_each(|why| writeln!(out, "voms:     not verified here: {why}"))?;
        writeln!(out, "chain:")?;
        for Link { subject, kind, key_bits, not_after, .. } in &self.chain {
            writeln!(out, "  {subject}\n    {kind}, {key_bits} bits, until {not_after}")?;
        }
        self.chain.last().iter().try_for_each(|top| writeln!(out, "  issued by {}", top.issuer))
    }
}

impl Link {
    fn new(certificate: &Certificate) -> Result<Self, PkiError> {
        Ok(Self {
            subject: certificate.subject().to_string(),
            issuer: certificate.issuer().to_string(),
            kind: certificate.describe_role(),
            key_bits: certificate.public_key()?.bits(),
            serial: certificate.serial().into(),
            not_before: certificate.not_before(),
            not_after: certificate.not_after(),
        })
    }
}
