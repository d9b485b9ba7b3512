//! `procura retrieve`.

use std::fs;
use std::path::PathBuf;
use std::process::ExitCode;

use nix::unistd::geteuid;

use super::proof_flags::ProofFlags;
use super::remote::Remote;
use super::trust_roots::{self, TrustFlags};
use super::{identity, say};
use crate::base::files;
use crate::base::secret::Secret;
use crate::cli::input::credential_flags::Naming;
use crate::cli::output::logging;
use crate::cli::stock::Run;
use crate::cli::{Failure, block_on, complain};
use crate::client::{Client, Slot};
use crate::net::gsi::locations::CredentialFiles;
use crate::pki::{Credential, pem};

/// The stock program returns -1.
const FAILED: u8 = 255;

#[derive(clap::Args)]
#[command(
    after_help = "No file is overwritten. For root the defaults are the host's files, and the key is written without its passphrase."
)]
pub struct Retrieve {
    #[command(flatten)]
    remote: Remote,
    #[command(flatten)]
    naming: Naming,
    /// Where to write the certificate [default: $X509_USER_CERT or ~/.globus/usercert.pem]
    #[arg(short, long, value_name = "FILE")]
    certfile: Option<PathBuf>,
    /// Where to write the key [default: $X509_USER_KEY or ~/.globus/userkey.pem]
    #[arg(short = 'y', long, value_name = "FILE")]
    keyfile: Option<PathBuf>,
    #[command(flatten)]
    proof: ProofFlags,
    /// Also install the server's trusted CAs; with no trust directory, trust the server's own CA first
    #[arg(short = 'T', long)]
    trustroots: bool,
}

impl Run for Retrieve {
    fn run(self, verbose: bool) -> Result<ExitCode, Failure> {
        logging::for_a_user(verbose);
        Ok(block_on(self.retrieve()).map_or_else(
            |failure| {
                complain(failure);
                ExitCode::from(FAILED)
            },
            |()| ExitCode::SUCCESS,
        ))
    }
}

impl Retrieve {
    async fn retrieve(self) -> Result<(), Failure> {
        let usual = CredentialFiles::to_create();
        let to = CredentialFiles {
            certificate: self.certfile.unwrap_or(usual.certificate),
            key: self.keyfile.unwrap_or(usual.key),
        };
        if let Some(taken) =
            [&to.certificate, &to.key].into_iter().find(|path| fs::symlink_metadata(path).is_ok())
        {
            return Err(format!("{} exists.", taken.display()).into());
        }
        let (own, why_anonymous) = identity::find_if_any();
        let own = own.map(|own| own.credential);
        let (id, renewing) = (self.proof.id(&self.naming, own.as_ref())?, self.proof.renewing()?);
        let anonymous = self.remote.client(None)?;
        if self.trustroots {
            TrustFlags::default().clear_the_way(&anonymous).await?;
        }
        let passphrase = self.proof.passphrase()?;

        let request = async |client: &Client| {
            let mut claim = client.retrieve(Slot(id.clone())).passphrase(passphrase.clone()).0;
            claim.request.wants_trust_roots = self.trustroots;
            claim.renewing.clone_from(&renewing);
            let mut granted = claim.authorize().await?;
            Ok((granted.credential(&passphrase).await?, granted.trust_roots))
        };
        let outcome = self.remote.with_or_without(own.as_ref(), request).await;
        let (credential, roots) =
            outcome.map_err(|failure| identity::with_reason(failure, why_anonymous.as_ref()))?;
        // A host's services have nobody to ask for a passphrase.
        let credential = match geteuid().is_root() {
            true => credential.open(&passphrase)?.pack(&Secret::default())?,
            false => credential,
        };
        write(&credential, &to)?;
        let (certificate, key) = (to.certificate.display(), to.key.display());
        say(format_args!(
            "Credentials for {} have been stored in\n{certificate} and\n{key}.",
            id.username
        ))?;
        if self.trustroots { trust_roots::install(roots, false) } else { Ok(()) }
    }
}

/// Leaves both files or neither.
fn write(credential: &Credential, to: &CredentialFiles) -> Result<(), Failure> {
    for path in [&to.certificate, &to.key] {
        files::create_private_directory(files::parent(path))?;
    }
    if to.certificate == to.key {
        return Ok(files::create_private(&to.key, credential.pem().expose())?);
    }
    let mut certificates = Secret::default();
    credential
        .chain()
        .iter()
        .for_each(|each| pem::append(&mut certificates, pem::CERTIFICATE, each.der()));
    files::create_private(&to.key, credential.key_pem().expose())?;
    Ok(files::create_private(&to.certificate, certificates.expose())
        .inspect_err(|_| drop(fs::remove_file(&to.key)))?)
}
