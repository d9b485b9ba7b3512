//! `procura store`.

use std::path::PathBuf;
use std::process::ExitCode;

use super::remote::{self, Remote};
use super::{identity, say};
use crate::base::secret::Secret;
use crate::cli::input::credential_flags::{Naming, TermsFlags};
use crate::cli::input::prompt::Prompt;
use crate::cli::output::logging;
use crate::cli::stock::Run;
use crate::cli::{Failure, block_on};
use crate::client::{Credential, Slot};
use crate::net::gsi::locations::CredentialFiles;
use crate::pki::UserFile;

#[derive(clap::Args)]
#[command(after_help = "The key's passphrase becomes the credential's.")]
pub struct Store {
    #[command(flatten)]
    remote: Remote,
    #[command(flatten)]
    naming: Naming,
    /// The certificate, as PEM, DER or PKCS#12 [default: $X509_USER_CERT or ~/.globus/usercert.pem]
    #[arg(short, long, value_name = "FILE")]
    certfile: Option<PathBuf>,
    /// Its key [default: $X509_USER_KEY or ~/.globus/userkey.pem]
    #[arg(short = 'y', long, value_name = "FILE")]
    keyfile: Option<PathBuf>,
    #[command(flatten)]
    terms: TermsFlags,
    #[command(flatten)]
    prompt: Prompt,
}

impl Run for Store {
    fn run(self, verbose: bool) -> Result<ExitCode, Failure> {
        logging::for_a_user(verbose);
        self.remote.client(None)?;
        let if_absent = match (&self.certfile, &self.keyfile) {
            (None, None) => {
                "Credentials not found in default location.\nUse --certfile and --keyfile options.\n"
            }
            (None, Some(_)) => {
                "Certificate not found in default location.\nUse --certfile option.\n"
            }
            (Some(_), None) => {
                "Private key not found in default location.\nUse --keyfile option.\n"
            }
            (Some(_), Some(_)) => "",
        };
        let files = CredentialFiles::of_user().overridden(self.certfile, self.keyfile);
        let held = identity::read(&files).map_err(|why| {
            let are_present = files.certificate.exists() && files.key.exists();
            format!("{}{why}", if are_present { "" } else { if_absent })
        })?;
        let mut own = identity::find(None).ok().map(|own| own.credential);

        // Encrypted PEM goes as it is, unless it must also open the connection.
        let mut passphrase = Secret::default();
        if own.is_none() || !held.needs_passphrase() || matches!(held, UserFile::Pkcs12(_)) {
            if held.needs_passphrase() {
                passphrase = identity::ask(&files, Some(self.prompt))?;
            }
            let opened = held.open(&passphrase).map_err(|fault| identity::blame(&files, fault))?;
            own.get_or_insert(Credential(opened));
        }
        let credential = held.into_pem(&passphrase)?;

        let client = self.remote.client(own.as_ref())?;
        let mut upload = client.upload(Slot(self.naming.id(|| Ok(credential.chain().clone()))?));
        upload.request.terms = self.terms.terms();
        block_on(upload.store(credential.pem().clone())).map_err(remote::explain)?;
        say("Credentials saved to myproxy server.")?;
        Ok(ExitCode::SUCCESS)
    }
}
